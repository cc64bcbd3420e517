// Picking a place: by its name or id, on the map, or by the address. Labels are only ever set as text.

const places = JSON.parse(byId("places").textContent);
const placeSearch = byId("place-search"), placeMap = byId("place-map");
const located = places.filter((place) => place.at && place.series);
const DEPARTURES = 0, ARRIVALS = 3, BALANCE = 6;  // in a place's series; each is followed by its two bounds
const SMALLEST_DOT = 5, LARGEST_DOT = 16;

const sum = (values) => values.reduce((total, value) => total + value, 0);
const furthest = (values) => values.reduce((most, value) => (Math.abs(value) > Math.abs(most) ? value : most), 0);

function drawPlace({ series }) {
  const line = (name, index, color) => lineTrace(name, data.coming, series[index], { mode: "lines+markers", line: { color }, marker: { size: 4 } });
  const band = bandTrace(80, series[BALANCE + 1], series[BALANCE + 2], 0.2);
  drawLines(byId("place-chart"), [band, line("balance", BALANCE, BLUE), line("arrivals", ARRIVALS, GREEN), line("departures", DEPARTURES, RED)]);
}

function fillDestinations({ series, destinations }) {
  const all = sum(series[DEPARTURES]), body = byId("place-destinations").tBodies[0];
  const rest = all - sum(destinations.map(([, trips]) => trips));
  body.replaceChildren();
  for (const [index, trips] of rest >= 0.01 * all && all > 0 ? [...destinations, [null, rest]] : destinations) {
    const row = body.insertRow(), heading = row.appendChild(document.createElement("th")), place = places[index];
    if (place) heading.append(Object.assign(document.createElement("a"), { textContent: place.name, href: placeLink(place) }));
    else heading.textContent = "Elsewhere";
    row.insertCell().textContent = amount(trips);
    row.insertCell().textContent = `${Math.round(100 * trips / all)}%`;
  }
}

// The dots, over lines from the chosen place to its main destinations. Their size and colour follow the balance.
function drawMap(chosen) {
  const balances = located.map((place) => furthest(place.series[BALANCE])), most = Math.abs(furthest(balances)) || 1;
  const strength = balances.map((balance) => Math.sign(balance) * Math.sqrt(Math.abs(balance) / most));
  const along = (points) => ({ x: points.map((point) => point?.[0]), y: points.map((point) => point?.[1]) });
  const ends = chosen.at ? chosen.destinations.map(([index]) => places[index].at).filter(Boolean) : [];
  const flows = { ...along(ends.flatMap((end) => [chosen.at, end, null])), mode: "lines", line: { color: INK, width: 1.5 }, hoverinfo: "skip" };
  const ring = { ...along([chosen.at]), mode: "markers", marker: { size: LARGEST_DOT + 6, symbol: "circle-open", color: INK, line: { width: 2 } }, hoverinfo: "skip" };
  const dots = {
    ...along(located.map((place) => place.at)),
    mode: "markers",
    hoverinfo: "text",
    text: located.map((place, index) => `${plain(place.name)}: ${amount(balances[index])}`),
    marker: {
      size: strength.map((each) => SMALLEST_DOT + (LARGEST_DOT - SMALLEST_DOT) * Math.abs(each)),
      color: strength, cmin: -1, cmax: 1, colorscale: [[0, RED], [0.5, "#c8c8c8"], [1, BLUE]], line: { width: 0 },
    },
  };
  Plotly.react(placeMap, [dots, flows, ring], {
    font: FONT,
    margin: { l: 0, r: 0, t: 0, b: 0 },
    plot_bgcolor: "#f7fafc",
    showlegend: false,
    hovermode: "closest",
    uirevision: "the zoom is kept",
    xaxis: { visible: false },
    yaxis: { visible: false, autorange: "reversed", scaleanchor: "x" },
  }, { ...CONFIG, showTips: false });
}

function showPlace(place, wanted) {
  const whyAbsent = !place ? "This study has no such place." : place.series ? "" : "The published forecast does not have this place.";
  showHeading("place", place?.name ?? wanted, whyAbsent);
  byId("place-destinations").hidden = Boolean(whyAbsent);
  if (whyAbsent) return;
  fillTable(byId("place-coming"), data.coming.labels.map((_, step) => [DEPARTURES, ARRIVALS, BALANCE].map((index) => {
    const [mean, low, high] = place.series.slice(index, index + 3).map((line) => line[step]);
    return `${amount(mean)} (${interval(low, high)})`;
  })));
  fillDestinations(place);
  drawPlace(place);
  if (placeMap) drawMap(place);
}

function placeLink(place) {
  return `#place=${encodeURIComponent(place.id)}`;
}

function pickPlace(place, wanted) {
  if (place) history.replaceState(null, "", placeLink(place));
  showPlace(place, wanted);
}

// An exact name or id is shown as it is typed. Enter also takes the first name that has all the words.
function searchPlaces(event) {
  const wanted = placeSearch.value.trim(), words = wanted.toLowerCase().split(/\s+/);
  const exact = places.find((place) => place.name === wanted) ?? places.find((place) => place.id === wanted);
  const hasWords = (place) => words.every((word) => place.name.toLowerCase().includes(word));
  if (exact || (wanted && event.type === "change")) pickPlace(exact ?? places.find(hasWords), wanted);
}

function followPlaceLink() {
  if (!location.hash.startsWith("#place=")) return;
  const id = new URLSearchParams(location.hash.slice(1)).get("place");
  showPlace(places.find((place) => place.id === id), id);
  byId("place").scrollIntoView();
}

const busiest = (place) => (place.series ? sum(place.series[DEPARTURES]) : -Infinity);
byId("place-names").append(...places.map((place) => new Option(place.name)));
for (const type of ["input", "change"]) placeSearch.addEventListener(type, searchPlaces);
window.addEventListener("hashchange", followPlaceLink);
showPlace(places.reduce((best, place) => (busiest(place) > busiest(best) ? place : best)));
placeMap?.on("plotly_click", ({ points: [{ pointIndex }] }) => pickPlace(located[pointIndex]));
followPlaceLink();
