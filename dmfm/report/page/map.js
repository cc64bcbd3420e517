// The map: a dot for each place, and arrows for the main flows. Lengths are in pixels.

const map = byId("map"),
  located = places.filter((place) => place.at);
const CROWDED = 60; // places in view, beyond which arrows join neighbourhoods
const NEIGHBOURHOOD = 80,
  PADDING = 45;
const SLACK = 14; // how far beside a dot a click still picks it
const DRAGGED = 4; // how far the mouse may move within a click
const SMALLEST_DOT = 2.2,
  LARGEST_DOT = 9,
  THINNEST = 1.6,
  WIDEST = 5,
  BEND = 0.16;
const WIDTH_AN_ARROW = 42,
  AREA_A_LABEL = 36_000,
  LABEL_LENGTH = 24,
  LABEL_HEIGHT = 15;
const OUTSKIRTS = 0.1; // the share of a crowded network's trips that is at first beyond each edge of the map
const ZOOM = 1.8,
  MOST_ZOOM = 80;

let view; // the point in the middle, and a scale
let framed; // what that view was chosen for
let dots = [],
  dragStart = null,
  wasDragged = false;

const size = () => [map.clientWidth, map.clientHeight];
const onScreen = (at) => at.map((value, axis) => (value - view.at[axis]) * view.scale + size()[axis] / 2);
const volumeOf = (place) => Math.abs(inSpan(place.lines[DEPARTURES])) + Math.abs(inSpan(place.lines[ARRIVALS]));

function viewOf(shown) {
  const edges = [0, 1].map((axis) => [Math.min, Math.max].map((end) => end(...shown.map((place) => place.at[axis]))));
  const scales = edges.map(([low, high], axis) => (size()[axis] - 2 * PADDING) / (high - low));
  return { at: edges.map((edge) => sum(edge) / 2), scale: Math.min(...scales, MOST_ZOOM) };
}

function centralPlaces() {
  const whole = (place) => sum(place.lines[DEPARTURES]) + sum(place.lines[ARRIVALS]),
    all = sum(located.map(whole));
  const inner = (axis) => {
    let share = 0;
    return largest(located, ({ at }) => at[axis]).filter((place) => Math.abs((share += whole(place) / all) - 0.5) <= 0.5 - OUTSKIRTS);
  };
  const [across, down] = [0, 1].map(inner),
    central = across.filter((place) => down.includes(place));
  return central.length > CROWDED ? central : located;
}

const apart = (a, b) => Math.hypot(a.at[0] - b.at[0], a.at[1] - b.at[1]);

// The busiest dot of each neighbourhood. Where there are few dots, each is its own.
function hubDots() {
  if (dots.length <= CROWDED) return dots;
  return dots.reduce((hubs, dot) => (hubs.every((hub) => apart(dot, hub) > NEIGHBOURHOOD) ? [...hubs, dot] : hubs), []);
}

// A place's trips count toward the hub that is nearest to it.
function mainArrows(hubs) {
  const nearest = (dot) => (hubs.includes(dot) ? dot : largest(hubs, (hub) => -apart(dot, hub), 1)[0]);
  const hubOf = new Map(dots.map((dot) => [dot.place.number, nearest(dot).place])),
    arrows = new Map();
  for (const { route, means } of flows) {
    const [start, end] = route.map((number) => hubOf.get(number)),
      key = `${start?.number}>${end?.number}`;
    if (start && end && start !== end)
      arrows.set(key, { start: start.at, end: end.at, trips: (arrows.get(key)?.trips ?? 0) + inSpan(means) });
  }
  return largest(
    [...arrows.values()].filter(({ trips }) => trips > 0),
    ({ trips }) => trips,
    map.clientWidth / WIDTH_AN_ARROW,
  );
}

// An arrow bends to its right, so that the way back lies beside it, and stops short of both dots.
function arrowShape(arrow, most) {
  const [start, end] = [arrow.start, arrow.end].map(onScreen),
    width = THINNEST + ((WIDEST - THINNEST) * arrow.trips) / most;
  const control = [(start[0] + end[0]) / 2 - BEND * (end[1] - start[1]), (start[1] + end[1]) / 2 + BEND * (end[0] - start[0])];
  const shortOf = (point, gap) => {
    const share = Math.min(gap / Math.hypot(control[0] - point[0], control[1] - point[1]), 0.9);
    return point.map((value, axis) => value + share * (control[axis] - value));
  };
  return svg("path", {
    class: "flow",
    "stroke-width": width,
    d: `M${shortOf(start, LARGEST_DOT)}Q${control} ${shortOf(end, 2 * LARGEST_DOT)}`,
  });
}

function dotShape({ place, at, radius }, pull, picked) {
  const kind = `${pull < 0 ? "drains" : "fills"} ${place === picked ? "picked" : ""}`;
  const attributes = { class: kind, style: `--strength: ${percent(Math.abs(pull))}`, cx: at[0], cy: at[1], r: radius };
  return svg("circle", attributes, svg("title", {}, place.name));
}

// A label goes on the side of its dot that is away from the first dot, and its arrows, unless it would cover another.
function labelShapes(named) {
  const [width, height] = size(),
    boxes = [];
  for (const { place, at, radius } of named) {
    const text = place.name.length > LABEL_LENGTH ? `${place.name.slice(0, LABEL_LENGTH - 1)}…` : place.name,
      half = (LETTER * text.length) / 2;
    const box = {
      text,
      half,
      x: Math.min(Math.max(at[0], half), width - half),
      y: at[1] > named[0].at[1] ? at[1] + radius + LABEL_HEIGHT - 2 : at[1] - radius - 4,
    };
    const isClear = boxes.every((other) => Math.abs(other.x - box.x) > other.half + half || Math.abs(other.y - box.y) > LABEL_HEIGHT);
    if (isClear && box.y > LABEL_HEIGHT && box.y < height && boxes.length < Math.max((width * height) / AREA_A_LABEL, MOST_FLOWS))
      boxes.push(box);
  }
  return boxes.map(({ text, x, y }) => svg("text", { x, y }, text));
}

function dotsInView() {
  const frame = size(),
    shown = located.filter((place) => onScreen(place.at).every((value, axis) => value >= 0 && value <= frame[axis]));
  const busiest = Math.max(...shown.map(volumeOf)) || 1,
    radiusOf = (place) => SMALLEST_DOT + (LARGEST_DOT - SMALLEST_DOT) * Math.sqrt(volumeOf(place) / busiest);
  return largest(shown, volumeOf).map((place) => ({ place, at: onScreen(place.at), radius: radiusOf(place) }));
}

// The chosen place's main flows that the map can show.
function ownFlows() {
  const picked = pickedPlace();
  return picked?.at ? farEnds(picked).filter(({ place }) => place.at && place !== picked) : [];
}

function drawMap() {
  dots = dotsInView();
  const pulls = pullsOf(dots.map(({ place }) => place)),
    picked = pickedPlace(),
    own = ownFlows(),
    hubs = hubDots(),
    isGrouped = !own.length && hubs.length < dots.length;
  const arrows = own.length
    ? own.map(({ route, trips }) => ({ start: placeAt(route[0]).at, end: placeAt(route[1]).at, trips }))
    : mainArrows(hubs);
  const named = own.length
    ? [picked, ...own.map(({ place }) => place)].flatMap((place) => dots.filter((dot) => dot.place === place))
    : hubs;
  byId("land").setAttribute("transform", `translate(${onScreen([0, 0])}) scale(${view.scale})`);
  byId("marks").replaceChildren(
    ...dots.map((dot) => dotShape(dot, pulls.get(dot.place), picked)),
    svg("g", { class: "flows" }, ...arrows.map((arrow) => arrowShape(arrow, arrows[0].trips))),
    ...labelShapes(named),
  );
  byId("map-note").textContent =
    `Larger dots are busier. ${colourNote()} Arrows are the main flows${isGrouped ? " between neighbourhoods" : ""}. Click a place.`;
}

// The reader's own zoom is kept until what the map is about changes.
function showMap() {
  const ends = ownFlows().map(({ place }) => place),
    picked = pickedPlace()?.at ? [pickedPlace()] : [];
  const subject = [map.clientWidth, ...[...picked, ...ends].map(({ number }) => number)].join();
  if (subject !== framed) view = viewOf([...picked, ...(ends.length ? ends : centralPlaces())]);
  framed = subject;
  drawMap();
}

// Distance is in each dot's own radii, so that the middle of a large dot is never its small neighbour's.
function pickOnMap(event) {
  const box = map.getBoundingClientRect(),
    distance = ({ at }) => Math.hypot(event.clientX - box.left - at[0], event.clientY - box.top - at[1]);
  const [nearest] = largest(
    dots.filter((dot) => distance(dot) <= dot.radius + SLACK),
    (dot) => -distance(dot) / dot.radius,
    1,
  );
  if (nearest && !wasDragged) choose({ place: nearest.place.id });
}

// Only a mouse drags the map. A swipe scrolls the page.
function drag(event) {
  if (!dragStart || !event.buttons) return;
  const moved = [event.clientX - dragStart.x, event.clientY - dragStart.y];
  wasDragged ||= Math.hypot(...moved) > DRAGGED;
  if (wasDragged) moveTo({ ...view, at: dragStart.at.map((value, axis) => value - moved[axis] / view.scale) });
}

function moveTo(next) {
  view = next;
  drawMap();
}

function startMap() {
  map.addEventListener("pointerdown", (event) => {
    dragStart = event.pointerType === "mouse" ? { x: event.clientX, y: event.clientY, at: view.at } : null;
    wasDragged = false;
  });
  map.addEventListener("pointermove", drag);
  map.addEventListener("pointerup", (event) => event.button || pickOnMap(event));
  byId("zoom-in").addEventListener("click", () => moveTo({ ...view, scale: view.scale * ZOOM }));
  byId("zoom-out").addEventListener("click", () => moveTo({ ...view, scale: view.scale / ZOOM }));
  byId("zoom-all").addEventListener("click", () => moveTo(viewOf(located)));
}
