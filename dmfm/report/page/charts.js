// Line charts over periods. A line is { name, kind, from, values }, and perhaps `bands`, each a pair of bounds.

const MARGIN = { top: 8, right: 8, bottom: 22 };
const LETTER = 6.6; // a letter's width, in pixels
const Y_TICKS = 6;
const MARKED_UP_TO = 40; // the values of a line that gets dots

function roundTicks(low, high) {
  const rough = (high - low || 1) / Y_TICKS,
    power = 10 ** Math.floor(Math.log10(rough));
  const stride = power * [1, 2, 5, 10].find((multiple) => multiple * power >= rough),
    start = Math.floor(low / stride);
  return Array.from({ length: Math.max(Math.ceil(high / stride) - start, 1) + 1 }, (_, index) => (start + index) * stride);
}

function axes(names, anchor, ticks, x, y) {
  const width = LETTER * (Math.max(...names.map((name) => name.length)) + 3),
    right = x(names.length - 0.5);
  const needed = Math.ceil(width / (x(1) - x(0))),
    stride = (IS_INTRADAY ? [3, 6, 12, 24, 48, 96] : [1, 2, 7, 14]).find((each) => each >= needed) ?? needed;
  const isNamed = (index) => (index - anchor) % stride === 0 && x(index) > width / 2 && x(index) + width / 2 < right + 3 * MARGIN.right;
  return [
    ...ticks.map((tick) => svg("line", { class: "grid", x1: x(-0.5), x2: right, y1: y(tick), y2: y(tick) })),
    ...ticks.map((tick) => svg("text", { x: x(-0.5) - 4, y: y(tick) + 4, "text-anchor": "end" }, amount(tick))),
    ...[...names.keys()]
      .filter(isNamed)
      .flatMap((index) => [
        svg("line", { class: "grid", x1: x(index), x2: x(index), y1: y(ticks[0]) + 4, y2: MARGIN.top }),
        svg("text", { x: x(index), y: y(ticks[0]) + 16, "text-anchor": "middle" }, names[index]),
      ]),
  ];
}

function bandShape({ from }, [low, high], x, y) {
  const reach = low.length > 1 ? [0] : [-0.4, 0.4];
  const edge = (values) => values.flatMap((value, index) => reach.map((shift) => `${x(from + index + shift)},${y(value)}`));
  return svg("polygon", { class: "band", points: [...edge(low), ...edge(high).reverse()].join(" ") });
}

function lineShape({ kind, from, values }, x, y) {
  const isKnown = (index) => (values[index] ?? null) !== null,
    known = [...values.keys()].filter(isKnown);
  const d = known.map((index) => `${isKnown(index - 1) ? "L" : "M"}${x(from + index)},${y(values[index])}h0`).join("");
  const dots = known.length > MARKED_UP_TO ? [] : known.map((index) => svg("circle", { cx: x(from + index), cy: y(values[index]), r: 2 }));
  return svg("g", { class: kind }, svg("path", { class: "line", d }), ...dots);
}

// The lines' names or, for the period at `index`, their values.
function legendOf(names, lines, index) {
  if (!(index in names))
    return lines.map(({ name, kind, bands }) => html("span", { class: kind }, `● ${name}${bands?.length ? ", with intervals" : ""}`));
  const shown = lines.filter(({ from, values }) => amount(values[index - from]));
  return [
    html("span", {}, names[index]),
    ...shown.map(({ name, kind, from, values, bands }) =>
      html(
        "span",
        { class: kind },
        withInterval(
          `${name} ${amount(values[index - from])}`,
          bands?.[0]?.map((bound) => bound[index - from]),
        ),
      ),
    ),
  ];
}

// The coming periods are the last of `names`. The chosen span is shaded.
function drawChart(element, names, allLines) {
  const lines = allLines.filter(({ values }) => values?.length),
    anchor = names.length - STEPS;
  const chart = svg("svg", { class: "chart", role: "img", "aria-label": "A chart of the table's numbers" }),
    legend = html("p", { class: "legend aside" });
  element.replaceChildren(chart, legend);
  const all = lines.flatMap(({ values, bands }) => [...values, ...(bands ?? []).flat(2)]),
    ticks = roundTicks(Math.min(0, ...all), Math.max(0, ...all));
  const { width, height } = chart.getBoundingClientRect(),
    left = LETTER * (1 + Math.max(...ticks.map((tick) => amount(tick).length)));
  const stride = Math.max(width - left - MARGIN.right, 1) / names.length,
    x = (index) => left + (index + 0.5) * stride;
  const y = (value) => MARGIN.top + (Math.max(height - MARGIN.top - MARGIN.bottom, 1) * (ticks.at(-1) - value)) / (ticks.at(-1) - ticks[0]);
  const span = {
    class: "span",
    x: x(anchor + first - 0.5),
    width: STEPS && stride * (last - first + 1),
    y: MARGIN.top,
    height: y(ticks[0]) - MARGIN.top,
  };
  const bands = lines.flatMap((line) => (line.bands ?? []).map((band) => bandShape(line, band, x, y)));
  chart.append(svg("rect", span), ...axes(names, anchor, ticks, x, y), ...bands, ...lines.map((line) => lineShape(line, x, y)));
  const point = (index) => legend.replaceChildren(...legendOf(names, lines, index));
  for (const type of ["pointermove", "click"])
    chart.addEventListener(type, (event) => point(Math.floor((event.clientX - chart.getBoundingClientRect().left - left) / stride)));
  chart.addEventListener("mouseleave", () => point(null));
  point(null);
}

function drawRoute(element, [counts, past, mean, low80, high80, low95, high95]) {
  drawChart(
    element,
    [...data.recent, ...data.coming.map((_, step) => startOf(step))],
    [
      { name: "past forecast", kind: "past", from: 0, values: past },
      { name: "count", kind: "count", from: 0, values: counts },
      {
        name: "forecast",
        kind: "forecast",
        from: data.recent.length,
        values: mean,
        bands: low80?.length
          ? [
              [low80, high80],
              [low95, high95],
            ]
          : [],
      },
    ],
  );
}
