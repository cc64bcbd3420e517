// The page's data, and how it is written. Labels are only ever set as text.
"use strict";

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const STEPS = data.coming.length; // none without a forecast, when each line has one value: the recent mean
const DEPARTURES = 0,
  ARRIVALS = 3,
  BALANCE = 6; // among a place's lines; each is followed by its 80% bounds
const WHOLE_FROM = 10;

// A route is [origin, destination], each a place's number or 0 for all.
const places = data.places.map((place, index) => ({ ...place, number: index + 1, lines: data.placeLines[index] }));
const placeAt = (number) => places[number - 1];
const routesOf = ([origins, destinations]) => origins.map((origin, index) => [origin, destinations[index]]);
const flows = routesOf(data.flowEnds).map((route, index) => ({ route, means: data.flows[index][0] }));
const flowOn = new Map(flows.map((flow) => [flow.route.join(), flow]));
const chartOf = new Map(routesOf(data.chartEnds).map((route, index) => [route.join(), data.charts[index]]));

const sum = (values) => values.reduce((total, value) => total + value, 0);
const largest = (items, size, most) =>
  items
    .map((item) => [size(item), item])
    .sort((a, b) => b[0] - a[0])
    .slice(0, most)
    .map(([, item]) => item);
const capitalised = (text) => text[0].toUpperCase() + text.slice(1);
const percent = (share) => `${Math.round(100 * share)}%`;

// As in display.py.
function amount(value) {
  if (value === null || value === undefined) return "";
  const decimals = Math.abs(value) >= WHOLE_FROM ? 0 : Math.abs(value) >= 1 ? 1 : 2,
    shown = Number(value.toFixed(decimals)) + 0;
  return shown.toLocaleString("en-US", { minimumFractionDigits: Number.isInteger(shown) ? 0 : decimals });
}

const signed = (value) => (value > 0 && amount(value) !== "0" ? "+" : "") + amount(value);
const interval = (low, high) => amount(low) && `${amount(low)} to ${amount(high)}`;
const withInterval = (text, bounds) => (bounds && interval(...bounds) ? `${text} (80%: ${interval(...bounds)})` : text);

function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

const html = (tag, attributes = {}, ...children) => filled(document.createElement(tag), attributes, children);
const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// A cell is a text, an element, or a list of those. The first of each row is its heading.
function fillTable(table, rows, headings) {
  const rowOf = (cells, tag) => html("tr", {}, ...cells.map((cell, column) => html(column ? tag : "th", {}, ...[cell].flat())));
  if (headings) table.tHead.replaceChildren(rowOf(headings, "th"));
  table.tBodies[0].replaceChildren(...rows.map((cells) => rowOf(cells, "td")));
}
