// The two lists of places, the search, and the chosen place.

const MOST_LISTED = 10,
  MOST_FLOWS = 8,
  MOST_MATCHES = 8;
const LEAST_CHANGE = 0.5; // of a balance, for its place to be listed
const HAS_COUNTS = places.some((place) => (place.stock?.count ?? null) !== null);
const JOINING_WORDS = ["and", "at", "the"];

const placeWith = (id) => places.find((place) => place.id === id);
const pickedPlace = () => placeWith(written.place) ?? placeWith(written.place?.replaceAll("+", " "));
const placeLink = (place) => html("a", { href: linkTo({ place: place.id }) }, place.name);
const isOrigin = (place) => chartOf.has(`${place.number},0`),
  isDestination = (place) => chartOf.has(`0,${place.number}`);

// A balance runs from the cutoff, so only a span that starts there has its interval.
const changeOf = ({ lines }) => lines[BALANCE][last] - (lines[BALANCE][first - 1] ?? 0);
const changeBounds = ({ lines }) => (first ? null : [lines[BALANCE + 1][last], lines[BALANCE + 2][last]]);
const willBe = (place, state) => (place.stock?.[state].step ?? Infinity) <= last;

// How strongly each place drains, down to -1, or fills.
function pullsOf(shown) {
  if (HAS_COUNTS) return new Map(shown.map((place) => [place, willBe(place, "empty") ? -1 : Number(willBe(place, "full"))]));
  const changes = shown.map((place) => (data.isTwoWay ? changeOf(place) : 1)),
    most = Math.max(...changes.map(Math.abs)) || 1;
  return new Map(shown.map((place, index) => [place, Math.sign(changes[index]) * Math.sqrt(Math.abs(changes[index]) / most)]));
}

function colourNote() {
  if (HAS_COUNTS) return "Orange ones will have run empty, and blue ones full.";
  return data.isTwoWay ? "Orange ones drain, and blue ones fill." : "";
}

function stockList(state) {
  const listed = places.filter((place) => willBe(place, state));
  listed.sort((a, b) => a.stock[state].step - b.stock[state].step || b.stock[state].chance - a.stock[state].chance);
  const rowOf = (place) => [
    placeLink(place),
    `${place.stock.count} of ${place.stock.capacity}`,
    shortEnd(place.stock[state].step),
    amount(place.stock.target),
  ];
  return [
    `${listed.length} will run ${state} by ${endOf(last)}`,
    ["Place", "Starts with", `${capitalised(state)} by`, "Best start"],
    listed.map(rowOf),
  ];
}

const shortEnd = (step) => (IS_INTRADAY && data.coming[step].date === data.coming[last].date ? data.coming[step].end : endOf(step));

function changeList(sign, verb) {
  const listed = largest(
    places.filter((place) => sign * changeOf(place) >= LEAST_CHANGE),
    (place) => sign * changeOf(place),
    MOST_LISTED,
  );
  const rowOf = (place) => [placeLink(place), signed(changeOf(place)), ...(first ? [] : [interval(...changeBounds(place))])];
  return [`Will ${verb} most, ${spanName()}`, ["Place", "Change", ...(first ? [] : ["80% interval"])], listed.map(rowOf)];
}

function busiestList(line, noun, isEnd) {
  const listed = largest(places.filter(isEnd), (place) => inSpan(place.lines[line]), MOST_LISTED),
    hasBounds = first === last;
  const rowOf = ({ lines }) => [
    amount(inSpan(lines[line])),
    ...(hasBounds ? [interval(...boundsInSpan(lines[line + 1], lines[line + 2]))] : []),
  ];
  return [
    `Most ${noun}, ${spanName()}`,
    ["Place", capitalised(data.unit), ...(hasBounds ? ["80% interval"] : [])],
    listed.map((place) => [placeLink(place), ...rowOf(place)]),
  ];
}

function listsAndNote() {
  if (HAS_COUNTS)
    return [
      [stockList("empty"), stockList("full")],
      "A place is listed once the chance passes a half, if no van comes. The best start is the count that turns the fewest riders away. stock.csv has every place.",
    ];
  if (data.isTwoWay)
    return [[changeList(-1, "drain"), changeList(1, "fill")], "The change is arrivals less departures. places.csv has every place."];
  return [[busiestList(DEPARTURES, "departures", isOrigin), busiestList(ARRIVALS, "arrivals", isDestination)], ""];
}

function showLists() {
  const [lists, note] = listsAndNote();
  [byId("draining"), byId("filling")].forEach((element, index) => {
    const [title, headings, rows] = lists[index],
      table = element.querySelector("table");
    element.querySelector("h3").textContent = title;
    fillTable(table, rows, headings);
    table.hidden = !rows.length;
  });
  byId("lists-note").textContent = note;
}

// Where a place's trips go or, if it is no origin, where they come from.
function farEnds(place) {
  const near = isOrigin(place) ? 0 : 1,
    own = flows.filter(({ route }) => route[near] === place.number);
  const ends = own.map(({ route, means }) => ({ route, place: placeAt(route[1 - near]), trips: inSpan(means) }));
  return largest(
    ends.filter(({ trips }) => trips > 0),
    ({ trips }) => trips,
    MOST_FLOWS,
  );
}

function showFarEnds(place) {
  const all = inSpan(place.lines[isOrigin(place) ? DEPARTURES : ARRIVALS]),
    ends = farEnds(place),
    rest = all - sum(ends.map(({ trips }) => trips));
  const rows = [...ends.map((end) => [placeLink(end.place), end.trips]), ...(rest > 0.01 * all ? [["Elsewhere", rest]] : [])];
  fillTable(
    byId("flows"),
    rows.map(([name, trips]) => [name, amount(trips), percent(trips / all)]),
    [isOrigin(place) ? "To" : "From", capitalised(data.unit), "Share"],
  );
}

function showMainFlows() {
  const between = flows.filter(({ route }) => route[0] !== route[1]);
  const rows = largest(between, ({ means }) => inSpan(means), MOST_LISTED).map(({ route, means }) => [
    routeLink(route),
    amount(inSpan(means)),
  ]);
  fillTable(byId("flows"), rows, ["Route", capitalised(data.unit)]);
}

const quantitiesOf = (place) =>
  [
    ["departures", DEPARTURES, isOrigin(place)],
    ["arrivals", ARRIVALS, isDestination(place)],
    ["balance", BALANCE, data.isTwoWay],
  ].filter(([, , applies]) => applies);

function placeSummary(place) {
  const { lines, stock } = place,
    ends = quantitiesOf(place).filter(([, line]) => line !== BALANCE);
  const parts = ends.map(([name, line]) =>
    withInterval(`${amount(inSpan(lines[line]))} ${name}`, boundsInSpan(lines[line + 1], lines[line + 2])),
  );
  if (data.isTwoWay) parts.push(withInterval(`a change of ${signed(changeOf(place))}`, changeBounds(place)));
  const trips = `${capitalised(spanName())}: ${parts.join(", ")}.`;
  if (!stock) return trips;
  if (stock.count === null) return `${trips} Of its ${stock.capacity} docks, ${stock.target} should be filled.`;
  const chances = `Its chance of running empty by ${endOf(STEPS - 1)} is ${percent(stock.empty.chance)}, and of running full ${percent(stock.full.chance)}.`;
  return `${trips} It starts with ${stock.count} of ${stock.capacity}, where ${stock.target} would be best. ${chances}`;
}

function showPeriods(place) {
  const { lines } = place,
    quantities = quantitiesOf(place),
    names = data.coming.map((_, step) => (IS_INTRADAY ? `${startOf(step)}–${data.coming[step].end}` : startOf(step)));
  const cellOf = (line, step) => [
    `${amount(lines[line][step])} `,
    html("small", {}, interval(lines[line + 1][step], lines[line + 2][step])),
  ];
  const headings = [
    capitalised(data.period),
    ...quantities.map(([name, line]) => (line === BALANCE ? "Balance at its end" : capitalised(name))),
  ];
  fillTable(
    byId("place-coming"),
    names.map((name, step) => [name, ...quantities.map(([, line]) => cellOf(line, step))]),
    headings,
  );
  const lineOf = ([name, line]) => ({
    name,
    kind: name,
    from: 0,
    values: lines[line],
    bands: line === quantities.at(-1)[1] ? [lines.slice(line + 1, line + 3)] : [],
  });
  const isOneDay = IS_INTRADAY && FIRST_DAY < 0;
  drawChart(
    byId("place-chart"),
    data.coming.map(({ start }, step) => (isOneDay ? start : startOf(step))),
    quantities.map(lineOf),
  );
}

function showPlace() {
  const place = pickedPlace(),
    isAsked = "place" in written,
    close = html("a", { href: linkTo({ place: null }) }, "All places");
  byId("place-name").replaceChildren(...(isAsked ? [close, place?.name ?? written.place] : [`Busiest routes, ${spanName()}`]));
  byId("place-summary").textContent = place ? placeSummary(place) : isAsked ? "This study has no such place." : "";
  byId("flows").hidden = isAsked && !place;
  if (place) showFarEnds(place);
  else showMainFlows();
  if (STEPS) byId("place-content").hidden = !place;
  if (STEPS && place) showPeriods(place);
}

const wordsOf = (text) =>
  text
    .normalize("NFD")
    .replace(/\p{M}/gu, "")
    .toLowerCase()
    .split(/[^\p{L}\p{N}]+/u)
    .filter(Boolean);

// An exact name or id, or else the names that have all the words. A number must match whole.
function matching(wanted) {
  const exact = places.filter((place) => [place.name, place.id].some((text) => text.toLowerCase() === wanted.toLowerCase()));
  const words = wordsOf(wanted).filter((word) => !JOINING_WORDS.includes(word));
  const has = (own, word) => own.some((each) => (/^\d+$/.test(word) ? each.match(/\d+/)?.[0] === word : each.includes(word)));
  const alike = places.filter((place) => words.length && !exact.includes(place) && words.every((word) => has(wordsOf(place.name), word)));
  return [...exact, ...largest(alike, (place) => -place.name.length, MOST_MATCHES)];
}

function startSearch() {
  const search = byId("place-search"),
    wanted = () => search.value.trim();
  search.addEventListener("input", () => {
    const found = matching(wanted());
    byId("matches").replaceChildren(...(wanted() && !found.length ? ["No place has that name or id."] : found.map(placeLink)));
  });
  search.addEventListener("keydown", ({ key }) => key === "Enter" && wanted() && choose({ place: matching(wanted())[0]?.id ?? wanted() }));
}
