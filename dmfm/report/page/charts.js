// The line chart and the matrix. A route is [origin, destination]: each a position in `data.sides`, where 0 stands for all.
"use strict";

const data = JSON.parse(document.getElementById("data").textContent);
const BLUE = "#0072b2", RED = "#d55e00", GREEN = "#009e73", INK = "#1a1a1a";
const MOST_TICKS = 20;
const CONFIG = { displayModeBar: false, responsive: true, typesetMath: false };
const FONT = { family: "system-ui, sans-serif", size: 12 };

function amount(value) {
  if (value === null || value === undefined) return "";
  const decimals = Number.isInteger(value) ? 0 : 2;
  return value.toLocaleString("en-US", { minimumFractionDigits: decimals, maximumFractionDigits: decimals });
}

function interval(low, high) {
  return amount(low) && `${amount(low)} to ${amount(high)}`;
}

// Plotly reads some tags in a label.
function plain(text) {
  return text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
}

function lineTrace(name, times, y, style) {
  const text = y.map((value, index) => `${times.labels[index]}: ${amount(value)}`);
  return { name, x: times.positions, y, text, hoverinfo: "text+name", ...style };
}

function bandTrace(level, low, high, opacity) {
  const x = data.coming.positions, color = `rgba(0, 114, 178, ${opacity})`;
  const shape = x.length > 1 ? { fill: "toself", fillcolor: color, line: { width: 0 } } : { line: { color, width: 10 } };
  const around = { x: [...x, ...[...x].reverse()], y: [...low, ...[...high].reverse()] };
  return { name: `${level}%`, mode: "lines", hoverinfo: "skip", ...around, ...shape };
}

function comingTraces([mean, low80, high80, low95, high95]) {
  const line = lineTrace("forecast", data.coming, mean, { mode: "lines+markers", line: { color: BLUE }, marker: { size: 4 } });
  if (!low80.length) return [line];
  line.text = line.text.map((text, step) =>
    `${text}<br>80%: ${interval(low80[step], high80[step])}<br>95%: ${interval(low95[step], high95[step])}`);
  return [bandTrace(95, low95, high95, 0.15), bandTrace(80, low80, high80, 0.3), line];
}

function drawRoute(element, [counts, past, ...coming]) {
  const traces = [
    lineTrace("past forecast", data.recent, past, { mode: "lines+markers", line: { color: "#e69f00", width: 1.5 }, marker: { size: 3 } }),
    lineTrace("count", data.recent, counts, { mode: "lines+markers", line: { color: INK, width: 1 }, marker: { size: 3 } }),
    ...(coming.length ? comingTraces(coming) : []),
  ];
  drawLines(element, traces);
}

function drawLines(element, traces) {
  Plotly.react(element, traces.filter((trace) => trace.y.length), {
    font: FONT,
    margin: { l: 10, r: 10, t: 10, b: 10 },
    hovermode: "x",
    hoverdistance: 8,
    dragmode: false,
    showlegend: true,
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "reversed" },
    xaxis: { automargin: true, showgrid: false, tickangle: 0 },
    yaxis: { automargin: true, rangemode: "tozero", title: { text: plain(data.unit), standoff: 6 } },
  }, CONFIG);
}

function matrixAxis(side) {
  const places = data.matrix.places[side], stride = Math.ceil(places.length / MOST_TICKS);
  const tickvals = [...places.keys()].filter((index) => index % stride === 0);
  const ticktext = tickvals.map((index) => plain(data.sides[side][places[index]].tick));
  const range = side ? [-0.5, places.length - 0.5] : [places.length - 0.5, -0.5];
  return { tickvals, ticktext, range, ticks: "", automargin: true, fixedrange: true, showgrid: false, zeroline: false };
}

// Colour follows the square root, so that quiet routes show.
function drawMatrix(element) {
  const z = data.matrix.means.map((row) => row.map((mean) => Math.sqrt(Math.abs(mean))));
  const trace = { type: "heatmap", z, colorscale: [[0, "#f2f8fc"], [0.5, "#56b4e9"], [1, "#003a5c"]], showscale: false, hoverinfo: "none" };
  Plotly.newPlot(element, [trace], {
    font: { ...FONT, size: 10 },
    margin: { l: 10, r: 4, t: 4, b: 10 },
    xaxis: { ...matrixAxis(1), tickangle: -90 },
    yaxis: matrixAxis(0),
  }, CONFIG);
}

// A frame around the route's cell, row or column, if the matrix has it.
function frameRoute(element, route) {
  const [rows, columns] = route.map((place, side) => {
    const places = data.matrix.places[side], index = places.indexOf(place);
    if (place === 0) return [-0.5, places.length - 0.5];
    return index < 0 ? null : [index - 0.5, index + 0.5];
  });
  const isFramed = rows && columns && route.some(Boolean);
  const shapes = isFramed ? [{ x0: columns[0], x1: columns[1], y0: rows[0], y1: rows[1], line: { color: RED, width: 2 } }] : [];
  Plotly.relayout(element, { shapes });
}
