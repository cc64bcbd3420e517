// What the reader has chosen: a span of the coming periods, a place and a route. The address holds it, so Back works.

const [FROM_KEYS, TO_KEYS] = data.keys;
const IS_INTRADAY = Boolean(data.coming[0]?.start);
const PRESETS = { Morning: ["07:00", "10:00"], Evening: ["16:00", "19:00"] };
const FIRST_DAY = data.coming.findIndex(({ start }, step) => step && start === data.coming[0].start);
const USUAL_LAST = !IS_INTRADAY ? 0 : (FIRST_DAY > 0 ? FIRST_DAY : STEPS) - 1;

let written = {},
  first = 0,
  last = USUAL_LAST;

const startOf = (step) => `${data.coming[step].date} ${data.coming[step].start}`.trim();
const endOf = (step) => `${data.coming[step].date} ${data.coming[step].end}`.trim();
const inSpan = (line) => sum(line.slice(first, last + 1));
const boundsInSpan = (low, high) => (STEPS && first === last ? [low[first], high[first]] : null);

function spanName() {
  if (!STEPS) return `the mean recent ${data.period}`;
  const [from, to] = [data.coming[first], data.coming[last]];
  if (from.date !== to.date) return `${startOf(first)} to ${endOf(last)}`;
  return IS_INTRADAY ? `${from.date}, ${from.start} to ${to.end}` : from.date;
}

// An id may have an ampersand or a plus that nobody encoded.
function readAddress() {
  const pairs = location.hash
    .slice(1)
    .split(/&(?=(?:from|to|place|route)=)/)
    .filter((pair) => pair.includes("="));
  written = Object.fromEntries(pairs.flatMap((pair) => [...new URLSearchParams(pair.replaceAll("&", "%26").replaceAll("+", "%2B"))]));
  first = stepOf(written.from, FROM_KEYS, 0) ?? 0;
  last = stepOf(written.to, TO_KEYS, first) ?? Math.max(first, USUAL_LAST);
}

// A link from an earlier day's page gets the same clock times.
function stepOf(key, keys, earliest) {
  const clock = (text) => text.split("T").at(-1);
  const tests = [(each) => each === key, (each) => IS_INTRADAY && key && clock(each) === clock(key)];
  return tests.map((test) => keys.findIndex((each, step) => step >= earliest && test(each))).find((step) => step >= 0);
}

function linkTo(changes) {
  const pairs = Object.entries({ ...written, ...changes }).filter(([, value]) => value !== null);
  return `#${pairs.map(([name, value]) => `${name}=${encodeURIComponent(value).replaceAll("%3A", ":")}`).join("&") || "all"}`;
}

const choose = (changes) => {
  location.hash = linkTo(changes);
};
const spanOf = (from, to) => ({ from: FROM_KEYS[from], to: TO_KEYS[to] });

function presetLinks() {
  const spans = Object.entries(IS_INTRADAY ? PRESETS : {}).map(([name, [start, end]]) => {
    const from = data.coming.findIndex((period) => period.start === start);
    return [name, from, data.coming.findIndex((period, step) => step >= from && period.end === end)];
  });
  const offered = [...spans, ["All", 0, STEPS - 1]].filter(([, from, to]) => from >= 0 && to > from);
  return offered.map(([name, from, to]) => html("a", { href: linkTo(spanOf(from, to)) }, name));
}

function routeTotal([origin, destination], [, , mean, low, high]) {
  const isWhole = !origin && !destination && first === 0 && last === STEPS - 1 && STEPS > 1;
  const [total, ...bounds] = isWhole ? data.whole : [inSpan(mean), ...(boundsInSpan(low, high) ?? [])];
  return withInterval(`${amount(total)} ${data.unit}`, bounds);
}

function showTime() {
  [byId("from").value, byId("to").value] = [first, last];
  byId("presets").replaceChildren(...presetLinks());
  byId("chosen").textContent = routeTotal([0, 0], chartOf.get("0,0"));
}

function startTime() {
  const [from, to] = [byId("from"), byId("to")];
  from.append(...data.coming.map((_, step) => new Option(startOf(step), step)));
  to.append(...data.coming.map((_, step) => new Option(endOf(step), step)));
  from.addEventListener("change", () => choose(spanOf(from.selectedIndex, Math.max(from.selectedIndex, last))));
  to.addEventListener("change", () => choose(spanOf(Math.min(first, to.selectedIndex), to.selectedIndex)));
}
