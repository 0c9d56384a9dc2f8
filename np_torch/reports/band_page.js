"use strict";
// Every number in the table was worked out and rounded in Python. This script only draws and looks up.

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const { alphas, models } = data;
const [chart, slider, box, log] = ["chart", "slider", "alpha", "log"].map(byId);
const MARGIN = { left: 54, right: 14, top: 8, bottom: 44 };
const BAR = 13;
const leaders = models.filter((model) => model.leads.length);
let frame, marker;

function add(parent, tag, text = "") {
  const node = parent.appendChild(document.createElement(tag));
  node.textContent = text;
  return node;
}

function draw(parent, tag, attributes, text = "") {
  // The namespace comes from the chart, so that the page holds no address at all.
  const node = parent.appendChild(document.createElementNS(chart.namespaceURI, tag));
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return node;
}

function stroke({ style: [colour, dashes] }, width) {
  const pattern = dashes.map((length) => 2 * length).join(" ") || "none";
  return { fill: "none", stroke: colour, "stroke-width": width, "stroke-dasharray": pattern };
}

// The place of the greatest α of the grid that is at most `alpha`; a rule for that α keeps `alpha` too.
function placeOf(alpha) {
  return Math.max(0, alphas.filter((value) => value <= alpha).length - 1);
}

function makeFrame() {
  const width = chart.getBoundingClientRect().width;
  const span = width - MARGIN.left - MARGIN.right;
  const floor = Math.max(220, Math.min(380, 0.55 * width));
  const decades = -Math.log10(data.logStart);
  const share = (alpha) => (log.checked ? Math.max(0, 1 + Math.log10(alpha) / decades) : alpha);
  return {
    width,
    floor,
    axis: floor + 4 + BAR * leaders.length,
    x: (alpha) => MARGIN.left + span * share(alpha),
    y: (power) => floor - (floor - MARGIN.top) * power,
    alphaAt(x) {
      const part = (x - MARGIN.left) / span;
      return log.checked ? 10 ** ((part - 1) * decades) : part;
    },
  };
}

function drawAxes() {
  const { x, y, axis, floor } = frame;
  const fifths = [0, 0.2, 0.4, 0.6, 0.8, 1];
  const tens = [1e-6, 1e-5, 1e-4, 1e-3, 0.01, 0.1, 1].filter((tick) => tick >= data.logStart);
  for (const tick of log.checked ? tens : fifths) {
    draw(chart, "line", { x1: x(tick), x2: x(tick), y1: y(1), y2: axis, stroke: "#e6e6e6" });
    const label = tick && tick < 1e-3 ? tick.toExponential() : tick;
    draw(chart, "text", { x: x(tick), y: axis + 16, "text-anchor": "middle" }, label);
  }
  for (const tick of fifths) {
    draw(chart, "line", { x1: x(0), x2: x(1), y1: y(tick), y2: y(tick), stroke: tick ? "#e6e6e6" : "#808080" });
    draw(chart, "text", { x: x(0) - 8, y: y(tick) + 4, "text-anchor": "end" }, tick);
  }
  const middle = { "text-anchor": "middle" };
  draw(chart, "text", { x: (x(0) + x(1)) / 2, y: axis + 36, ...middle }, "α, the bound on the type I error");
  draw(chart, "text", { transform: `translate(13 ${floor / 2}) rotate(-90)`, ...middle }, "Power, 1 − type II error");
}

function stepPoints(heights) {
  const edges = [0, ...alphas, 1].map(frame.x);
  return heights.flatMap((power, step) => [edges[step], edges[step + 1]].map((x) => `${x},${frame.y(power)}`));
}

function drawBand(model) {
  // Between two α values, the lower bound comes from the left and the upper bound from the right.
  const [lower, upper] = [stepPoints([0, ...model.lower]), stepPoints([...model.upper, 1])];
  const outline = [...lower, ...[...upper].reverse()].join(" ");
  draw(chart, "polygon", { points: outline, fill: model.style[0], "fill-opacity": 0.2 });
  draw(chart, "polyline", { points: lower.join(" "), ...stroke(model, 2) });
  draw(chart, "polyline", { points: upper.join(" "), ...stroke(model, 1) });
}

function drawLeads(model, row) {
  const y = frame.floor + 5 + BAR * row;
  for (const [first, last] of model.leads) {
    const [x, width] = [frame.x(first), Math.max(1, frame.x(last) - frame.x(first))];
    const bar = draw(chart, "rect", { x, width, y, height: BAR - 4, fill: model.style[0] });
    draw(bar, "title", {}, `${model.name} is better`);
    draw(chart, "line", { x1: x, x2: x + width, y1: y + 4.5, y2: y + 4.5, ...stroke(model, 2), stroke: "#fff" });
  }
}

function drawChart() {
  frame = makeFrame();
  chart.replaceChildren();
  chart.setAttribute("height", frame.axis + MARGIN.bottom);
  drawAxes();
  models.forEach(drawBand);
  leaders.forEach(drawLeads);
  marker = draw(chart, "g", {});
  drawMarker(slider.valueAsNumber);
}

function drawMarker(place) {
  const x = frame.x(alphas[place]);
  marker.replaceChildren();
  draw(marker, "line", { x1: x, x2: x, y1: frame.y(1), y2: frame.axis, stroke: "#404040" });
  for (const model of models) {
    for (const power of [model.lower[place], model.upper[place]]) {
      draw(marker, "circle", { cx: x, cy: frame.y(power), r: 4, fill: model.style[0], stroke: "#fff" });
    }
  }
}

function show(place, remark = "") {
  const alpha = alphas[place];
  slider.value = place;
  slider.setAttribute("aria-valuetext", alpha);
  byId("remark").textContent = remark;
  byId("level").textContent = `${Number((100 * alpha).toPrecision(12))}%`;
  for (const model of models) {
    model.cells[place].forEach((text, column) => (model.outputs[column].textContent = text));
    model.row.classList.toggle("better", model.leads.some(([first, last]) => first <= alpha && alpha <= last));
  }
  drawMarker(place);
}

function moveTo(place) {
  box.value = alphas[place];
  show(place);
}

function readBox() {
  const alpha = Number(box.value.replace(",", "."));
  const usable = alpha >= alphas[0] && alpha < 1;
  const place = usable ? placeOf(alpha) : slider.valueAsNumber;
  if (!usable) show(place, `α must be at least ${alphas[0]} and below 1 (5% is 0.05). Showing ${alphas[place]}.`);
  else show(place, alphas[place] === alpha ? "" : `Showing ${alphas[place]}, the nearest α below that was computed.`);
}

function stepBox(event) {
  const step = { ArrowUp: 1, ArrowDown: -1 }[event.key];
  if (!step) return;
  event.preventDefault();
  moveTo(Math.min(alphas.length - 1, Math.max(0, slider.valueAsNumber + step)));
}

function drag(event) {
  if (event.buttons & 1) moveTo(placeOf(frame.alphaAt(event.clientX - chart.getBoundingClientRect().left)));
}

function fillText() {
  byId("bars").hidden = !leaders.length;
  for (const node of document.querySelectorAll("[data-word]")) node.textContent = data.words[node.dataset.word];
  for (const text of data.headings) add(byId("headings"), "th", text).scope = "col";
  for (const text of data.findings) add(byId("findings"), "li", text);
  for (const model of models) {
    model.row = add(byId("models"), "tr");
    const name = add(model.row, "th");
    name.scope = "row";
    const key = draw(name, "svg", { width: 30, height: 12, "aria-hidden": true });
    draw(key, "line", { x2: 30, y1: 6, y2: 6, ...stroke(model, 3) });
    add(name, "bdi", model.name);
    model.outputs = model.cells[0].map(() => add(model.row, "td"));
    for (const text of model.rows) add(model.row, "td", text);
  }
}

fillText();
slider.max = alphas.length - 1;
log.checked = data.logAlpha;
drawChart();
moveTo(data.start);

slider.addEventListener("input", () => moveTo(slider.valueAsNumber));
box.addEventListener("input", readBox);
box.addEventListener("keydown", stepBox);
log.addEventListener("change", drawChart);
chart.addEventListener("pointerdown", drag);
chart.addEventListener("pointermove", drag);
addEventListener("resize", drawChart);
