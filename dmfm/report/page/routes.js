// Picking a route: by name, on the matrix, with the arrow keys, or by the address. Labels are only ever set as text.

const byId = (id) => document.getElementById(id);
const everySeries = JSON.parse(byId("series").textContent);
const pickers = [byId("origin"), byId("destination")], matrix = byId("matrix");
const ARROWS = { ArrowUp: [0, -1], ArrowDown: [0, 1], ArrowLeft: [1, -1], ArrowRight: [1, 1] };  // a side, and a move
const HINT = `Rows are origins and columns destinations. Darker cells had more ${data.unit} lately; click one.`;

const picked = () => pickers.map((picker) => Number(picker.value));
const nameOf = (route) => route.map((place, side) => data.sides[side][place].name).join(" → ");
const idOf = (route) => route.map((place, side) => data.sides[side][place].id).join(">");

function routeOf(id) {
  const ends = /^((?:\\.|[^\\>])*)>(.*)$/s.exec(id)?.slice(1) ?? [null, null];
  const route = ends.map((end, side) => data.sides[side].findIndex((place) => place.id === end));
  return route.includes(-1) ? null : route;
}

function fillPicker(picker, side) {
  const [all, ...places] = data.sides[side].map((place, index) => new Option(place.name, index));
  picker.append(all, ...places.sort((a, b) => a.text.localeCompare(b.text, undefined, { numeric: true })));
}

function fillTable(table, rows) {
  [...table.tBodies[0].rows].forEach((row, index) =>
    rows[index].forEach((text, column) => { row.cells[column + 1].textContent = text; }));
}

function fillTables([counts, past, mean, low80, high80, low95, high95]) {
  const recent = data.recent.labels.map((_, index) => [amount(counts[index]), amount(past[index])]);
  fillTable(byId("recent"), recent.reverse());
  if (!mean) return;
  fillTable(byId("coming"), data.coming.labels.map((_, step) =>
    [amount(mean[step]), interval(low80[step], high80[step]), interval(low95[step], high95[step])]));
}

function showHeading(section, name, whyAbsent) {
  byId(`${section}-name`).textContent = name;
  byId(`${section}-absent`).textContent = whyAbsent;
  byId(`${section}-absent`).hidden = !whyAbsent;
  byId(`${section}-content`).hidden = Boolean(whyAbsent);
}

function show(route) {
  const series = everySeries[route.join()];
  pickers.forEach((picker, side) => { picker.value = route[side]; });
  showHeading("route", nameOf(route), series ? "" : `This route is too quiet to be among those that the page carries. ${data.elsewhere}`);
  frameRoute(matrix, route);
  if (!series) return;
  fillTables(series);
  drawRoute(byId("chart"), series);
}

function pick(route) {
  history.replaceState(null, "", `#route=${encodeURIComponent(idOf(route))}`);
  show(route);
}

// A plus may be a space, as forms write it, or a plus that nobody encoded.
function followLink() {
  if (!location.hash.startsWith("#route=")) return;
  const written = location.hash.slice(1).replaceAll("&", "%26");
  const ids = [written.replaceAll("+", "%2B"), written].map((text) => new URLSearchParams(text).get("route"));
  const route = routeOf(ids[0]) ?? routeOf(ids[1]);
  if (route) show(route);
  else showHeading("route", ids[0], "This study has no such route.");
  byId("route").scrollIntoView();
}

function routeAt({ points: [{ x, y }] }) {
  return [data.matrix.places[0][y], data.matrix.places[1][x]];
}

function describeCell(event) {
  const [{ x, y }] = event.points;
  byId("pointed").textContent = `${nameOf(routeAt(event))}: ${amount(data.matrix.means[y][x])} ${data.unit} per ${data.period} lately`;
}

function moveOnMatrix(event) {
  if (!(event.key in ARROWS)) return;
  event.preventDefault();
  const [side, move] = ARROWS[event.key], route = picked(), places = [0, ...data.matrix.places[side]];
  route[side] = places[places.indexOf(route[side]) + move] ?? route[side];
  pick(route);
}

pickers.forEach(fillPicker);
pickers.forEach((picker) => picker.addEventListener("change", () => pick(picked())));
drawMatrix(matrix);
matrix.on("plotly_click", (event) => pick(routeAt(event)));
matrix.on("plotly_hover", describeCell);
matrix.on("plotly_unhover", () => { byId("pointed").textContent = HINT; });
matrix.addEventListener("keydown", moveOnMatrix);
window.addEventListener("hashchange", followLink);
byId("pointed").textContent = HINT;
show([0, 0]);
followLink();
