// The chosen route, and the matrix of the busiest places.

const pickers = [byId("origin"), byId("destination")],
  matrix = byId("matrix");
const EVERYWHERE = ["All origins", "All destinations"];
const ARROWS = { ArrowUp: [0, -1], ArrowDown: [0, 1], ArrowLeft: [1, -1], ArrowRight: [1, 1] }; // a side, and a move
const MATRIX_SIDE = 20; // places
const NUMBERED_UP_TO = 6; // the columns of a matrix that has room for numbers
const STRONG = 0.6; // the colour from which a number is written in the paper's

let matrixSides = [[], []];

const nameOf = (route) => route.map((number, side) => placeAt(number)?.name ?? EVERYWHERE[side]).join(" → ");
const idOf = (route) => route.map((number) => placeAt(number)?.key ?? "*").join(">");
const routeLink = (route) => html("a", { href: linkTo({ route: idOf(route) }) }, nameOf(route));
const endsOn = (side) => places.filter(side ? isDestination : isOrigin);

function routeOf(id) {
  const keys = /^((?:\\.|[^\\>])*)>(.*)$/s.exec(id)?.slice(1) ?? [null, null];
  const route = keys.map((key, side) => (key === "*" ? 0 : endsOn(side).find((place) => place.key === key)?.number));
  return route.includes(undefined) ? null : route;
}

const pickedRoute = () => ("route" in written ? (routeOf(written.route) ?? routeOf(written.route.replaceAll("+", " "))) : [0, 0]);

function showRoute() {
  const route = pickedRoute(),
    flow = flowOn.get(route?.join());
  const lines = chartOf.get(route?.join()) ?? (STEPS && flow ? [[], [], flow.means, [], [], [], []] : null);
  pickers.forEach((picker, side) => {
    picker.value = route?.[side] ?? 0;
  });
  byId("route-name").textContent = route ? nameOf(route) : written.route;
  byId("route-content").hidden = !lines;
  if (!lines) {
    byId("route-summary").textContent = route ? `This route is too quiet for the page. ${data.elsewhere}` : "This study has no such route.";
    return;
  }
  const [counts, past, mean, low80, high80, low95, high95] = lines,
    more = low80?.length ? "" : " forecast.csv has its intervals.";
  byId("route-summary").textContent = STEPS ? `${capitalised(spanName())}: ${routeTotal(route, lines)}.${more}` : "";
  fillTable(byId("recent"), data.recent.map((name, index) => [name, amount(counts[index]), amount(past[index])]).reverse());
  drawRoute(byId("chart"), lines);
  if (!STEPS) return;
  fillTable(
    byId("coming"),
    mean.map((value, step) => [startOf(step), amount(value), interval(low80[step], high80[step]), interval(low95[step], high95[step])]),
  );
  if (last - first + 1 < STEPS) [...byId("coming").tBodies[0].rows].slice(first, last + 1).forEach((row) => row.classList.add("chosen"));
}

const tripsOn = (route) => (flowOn.has(route.join()) ? inSpan(flowOn.get(route.join()).means) : null);

function matrixHint() {
  const isCut = matrixSides.some((shown, side) => shown.length < endsOn(side).length);
  return `${capitalised(data.unit)} from each row to each column${isCut ? ", among the busiest places" : ""}, ${spanName()}. Stronger is more. Click a cell.`;
}

// Colour follows the square root, so that quiet routes show.
function matrixCell(route, most, isNumbered, picked) {
  const trips = tripsOn(route),
    strength = Math.sqrt(Math.abs(trips) / most);
  const kinds = `${strength > STRONG ? "strong" : ""} ${route.join() === picked?.join() ? "picked" : ""}`;
  const cell = html("td", { class: kinds, style: `--strength: ${percent(strength)}` }, isNumbered ? amount(trips) : "");
  const described = `${nameOf(route)}: ${trips === null ? "too quiet for the page" : `${amount(trips)} ${data.unit}`}`;
  cell.addEventListener("mouseenter", () => {
    byId("pointed").textContent = described;
  });
  cell.addEventListener("click", () => choose({ route: idOf(route) }));
  return cell;
}

function showMatrix() {
  const busiest = (line, side) => largest(endsOn(side), (place) => Math.abs(inSpan(place.lines[line])), MATRIX_SIDE);
  const [rows, columns] = (matrixSides = [DEPARTURES, ARRIVALS].map(busiest).map((shown) => shown.sort((a, b) => a.number - b.number)));
  const routes = rows.map((row) => columns.map((column) => [row.number, column.number])),
    isNumbered = columns.length <= NUMBERED_UP_TO;
  const most = Math.max(...routes.flat().map((route) => Math.abs(tripsOn(route)))) || 1;
  const picked = pickedRoute();
  const heading = ({ name }) => html("th", { title: name }, html("span", {}, name));
  const corner = html("th", {
    style: `width: ${Math.min(Math.max(...rows.map(({ name }) => name.length)) + 4, matrix.clientWidth / 3.4 / LETTER)}ch`,
  });
  matrix.classList.toggle("dense", !isNumbered);
  matrix.replaceChildren(
    html("thead", {}, html("tr", {}, corner, ...columns.map(heading))),
    html(
      "tbody",
      {},
      ...rows.map((row, index) =>
        html("tr", {}, heading(row), ...routes[index].map((route) => matrixCell(route, most, isNumbered, picked))),
      ),
    ),
  );
  byId("pointed").textContent = matrixHint();
}

// Each key press replaces the address, so that Back does not retrace them all.
function moveOnMatrix(event) {
  if (!(event.key in ARROWS)) return;
  event.preventDefault();
  const [side, move] = ARROWS[event.key],
    route = pickedRoute() ?? [0, 0],
    numbers = [0, ...matrixSides[side].map(({ number }) => number)];
  route[side] = numbers[numbers.indexOf(route[side]) + move] ?? route[side];
  location.replace(linkTo({ route: idOf(route) }));
}

function startRoutes() {
  pickers.forEach((picker, side) => {
    const byName = endsOn(side).sort((a, b) => a.name.localeCompare(b.name, undefined, { numeric: true }));
    picker.append(new Option(EVERYWHERE[side], 0), ...byName.map(({ name, number }) => new Option(name, number)));
    picker.addEventListener("change", () => choose({ route: idOf(pickers.map(({ value }) => Number(value))) }));
  });
  matrix.addEventListener("keydown", moveOnMatrix);
  matrix.addEventListener("mouseleave", () => {
    byId("pointed").textContent = matrixHint();
  });
}
