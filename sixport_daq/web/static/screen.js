// The charts: what they show, and what the pointer does on them.
import { $, element } from "./dom.js";
import { withPrefix } from "./format.js";
import { drawGraph } from "./graph.js";
import { send } from "./link.js";
import { locateMarkers, makeMarkerRows, markers, moveMarker, showMarkers } from "./markers.js";
import { WHOLE_CHART, drawCircles, drawSmith, onChart } from "./smith.js";
import { pointerAt } from "./svg.js";
import { REFLECTIONS, namesIn, pointsOf, powerUnit, smallest } from "./traces.js";
import { VIEWS, curvesOf, faultCurves, faultNote, limitsOf } from "./views.js";
import { Zoom } from "./zoom.js";

const zooms = { Hz: new Zoom(), s: new Zoom(), m: new Zoom(), re: new Zoom(), im: new Zoom() };
const toAxis = {}, asked = {};
const data = { trace: [], reference: [], history: [] };
let state, held, onSmith = [], mode = "", peak, dragged;

const unit = () => (data.history.length ? "s" : "Hz");
const points = () => (data.history.length ? data.history : data.trace);
const searched = () => (state.ports === 2 ? $("minimum-of").value : "S11");
const chosenView = () => $("view").value;
const zoomOf = (svg) => zooms[svg.id === "graph" && chosenView() === "fault" ? "m" : unit()];

export function takeMessage(message) {
  state = message.state;
  Object.assign(data, { z0: message.panel.z0, cutoff: message.panel.cutoff });
  for (const name of ["trace", "reference"]) if (name in message) data[name] = pointsOf(message[name]);
  for (const name of ["lines", "faults"]) if (name in message) data[name] = message[name];
  Object.assign(data, { circles: message.circles, detectors: message.detectors });
  const { anew = true, more, began, breaks, extent = "", kept = 0 } = message.history ?? {};
  data.history = [...(anew ? [] : data.history), ...pointsOf(more, began, breaks)].slice(-kept);
  Object.assign($("log-extent"), { textContent: extent, className: data.history.length < kept ? "quiet" : "full" });
  if (message.resonance) {
    const { at, text } = message.resonance; // it stays while the sweeps go on, so it bears its time
    $("resonance").textContent = `${new Date().toLocaleTimeString()} · ${text}`;
    if (at) moveMarker("Hz", at);
  }
  if (message.place) {
    const { at, marker, problem } = message.place, [low, high] = wholeAxis();
    const outside = (at < low || at > high) &&
      `${withPrefix(at, unit(), 9)} is outside the trace. Type one from ${withPrefix(low, unit())} to ${withPrefix(high, unit())}.`;
    if (problem || outside) markers.problems[marker] = `marker ${marker + 1}: ${problem || outside}`;
    else moveMarker(unit(), at, marker);
  }
}

export function forgetRequests() {
  asked.marker = asked.faults = asked.power = undefined;
}

function ask(name, command) {
  if (asked[name] !== (asked[name] = JSON.stringify(command))) send({ do: name, ...command });
}

function wholeAxis() {
  if (unit() === "s") return [data.history[0].x, Math.max(data.history.at(-1).x, data.history[0].x + 5)];
  const { start = 0, stop = 0 } = state.settings;
  return stop > start ? [start, stop] : [start - 1e6, start + 1e6];
}

function showLegend(id, curves, ...words) {
  const named = curves.filter((curve) => curve.measured && curve.name);
  $(id).title = "";
  $(id).replaceChildren(words.filter(Boolean).join(", "), ...named.map(({ name, style }) => element("b", { className: style }, name)));
}

function detectorBar(reading, i) {
  const { unit, full_scale: fullScale } = state.reader;
  const used = reading === null ? 1 : Math.abs(reading) / fullScale;
  const bar = [element("meter", { value: used, high: 0.9, low: 0.75, optimum: 0 })];
  bar.push(element("small", {}, `${Math.max(0, Math.round(100 * (1 - used)))} % headroom`));
  const name = element("b", { className: `d${i + 3}` }, `D${i + 3}${i === 1 ? " (ref.)" : ""}`);
  return element("div", {}, name, withPrefix(reading, unit), ...(fullScale ? bar : []));
}

// Each kind of measurement opens with the view that suits it.
function offerViews() {
  const dual = state.ports === 2, inTime = unit() === "s";
  const unsuited = { circles: dual, delay: !dual || inTime, fault: inTime };
  for (const option of $("view").options) option.hidden = option.disabled = Boolean(unsuited[option.value]);
  if (mode !== (mode = `${dual} ${inTime}`)) $("view").value = inTime ? "parts" : dual ? "phase" : "circles";
  $("loss-title").textContent = dual ? "Loss" : "Return loss";
}

function loggedAt() {
  const [now, ...before] = [...new Set(points().map((point) => point.frequency).reverse())].map((hertz) => withPrefix(hertz, "Hz", 9));
  return `at ${now}${before.length ? ` (earlier ${before.length > 1 ? "at others" : before[0]})` : ""}`;
}

function powerCaption() {
  const power = points().at(-1)?.power;
  if (power?.absolute === undefined) return "none until the next sweep";
  return `${powerUnit(power)}${power.absolute ? "" : " (no sensor)"}${state.ports === 2 ? ", port 1" : ""}`;
}

function showQuantity(svg, name, others) {
  const view = VIEWS[name], curves = curvesOf(view, points(), others);
  const lines = ["loss", "vswr"].includes(name) ? limitsOf(data.lines, name, points(), unit() === "s") : [];
  toAxis[svg.id] = drawGraph(svg, { view, unit: unit(), across: zoomOf(svg).range, curves, lines, markers });
  const caption = name === "power" ? powerCaption() : view.caption;
  showLegend(`${svg.id}-legend`, curves, caption, unit() === "s" && loggedAt(), "95 % band");
}

function showFaults() {
  const ports = data.faults?.ports ?? {}, curves = faultCurves(ports), flagged = ports.S11?.flagged;
  const across = curves.length ? zooms.m.follow([curves[0].points[0].x, curves[0].points.at(-1).x]) : [0, 1];
  peak = faultNote(ports, curves, across);
  toAxis.graph = drawGraph($("graph"), { view: VIEWS.fault, unit: "m", across, curves, note: peak });
  showLegend("graph-legend", curves, data.faults?.problem ?? VIEWS.fault.caption, flagged && `doubtful: ${flagged} flagged point${flagged === 1 ? "" : "s"}`, peak?.warning && "the echo has a warning: point here");
  $("graph-legend").title = peak?.warning ?? "";
}

function showCircles() {
  drawCircles($("circles"), data.circles);
  $("circles-at").textContent = data.circles ? `at ${withPrefix(data.circles.frequency, "Hz", 7)}` : "";
  $("detectors").replaceChildren(...(data.detectors ?? []).map(detectorBar));
}

export function showScreen() {
  if (!state) return;
  offerViews();
  const view = chosenView(), whole = wholeAxis();
  zooms[unit()].follow(whole);
  locateMarkers(points(), unit(), whole);
  ask("marker", { index: unit() === "s" ? 0 : Math.max(0, markers.indices[markers.active]) });
  ask("faults", { wanted: view === "fault" });
  ask("power", { wanted: view === "power" });

  const others = { reference: data.reference, held: held?.points ?? [] };
  onSmith = drawSmith($("smith"), points(), others, markers, zooms.re.follow(WHOLE_CHART), zooms.im.follow(WHOLE_CHART), data.z0);
  const reflections = state.ports === 2 ? namesIn(points(), REFLECTIONS) : [];
  const medium = data.cutoff ? `${data.z0} Ω stands for the waveguide's own` : data.z0 !== 50 && `in ${data.z0} Ω`;
  showLegend("smith-legend", reflections.map((name) => ({ name, style: name, measured: true })), medium, "95 % ellipses");
  const onAxis = { ...(unit() === "Hz" && { reference: data.reference }), ...(held?.unit === unit() && { held: held.points }) };
  showQuantity($("loss"), "loss", onAxis);
  $("second-panel").dataset.view = view;
  if (view === "circles") showCircles();
  else if (view === "fault") showFaults();
  else showQuantity($("graph"), view, onAxis);

  // Relative power is of use to few, so it is read out and saved only while its view is chosen.
  showMarkers(points(), unit(), state.ports, points()[0]?.power?.absolute || view === "power");
  for (const id of ["save-csv", "save-history"]) $(id).search = view === "power" ? "power" : "";
  const flagged = points().filter((point) => point.flags.length).length;
  $("flagged").textContent = flagged ? `× ${flagged} flagged` : "";
  Object.assign($("hold"), { disabled: !points().length && !held, textContent: held ? "Release" : "Hold" });
  $("sweep-zoom").hidden = unit() !== "Hz" || !zooms.Hz.zoomed;
  $("log").hidden = unit() !== "s";
  $("to-resonance").hidden = $("resonance").hidden = unit() !== "Hz";
}

// The band in view, to the kilohertz unless that is too coarse. It is then swept, so the zoom has done its work.
export function takeZoomedBand() {
  const [low, high] = zooms.Hz.range, step = high - low > 1e5 ? 1e3 : 1;
  zooms.Hz.reset();
  return [step * Math.ceil(low / step), step * Math.floor(high / step)];
}

function toPoint(index) {
  if (index >= 0) moveMarker(unit(), points()[index].x);
}

function drag(event) {
  const svg = event.currentTarget, at = pointerAt(event), before = dragged;
  dragged = event.buttons ? [event.clientX, event.clientY] : null;
  if (!dragged || !points().length) return;
  const scale = svg.getScreenCTM().a, [dx, dy] = dragged.map((now, k) => (event.type === "pointermove" && before ? (now - before[k]) / scale : 0));
  if (svg.id === "smith" && event.shiftKey) {
    zooms.re.shift(-dx);
    zooms.im.shift(-dy);
  } else if (svg.id === "smith") {
    toPoint(smallest(onSmith.flat().map(([x, y]) => Math.hypot(x - at.x, y - at.y))) % points().length);
  } else if (toAxis[svg.id] && (event.shiftKey || zoomOf(svg) === zooms.m)) {
    zoomOf(svg).shift(toAxis[svg.id](0) - toAxis[svg.id](dx));
  } else if (toAxis[svg.id]) {
    toPoint(smallest(points().map((point) => Math.abs(point.x - toAxis[svg.id](at.x)))));
  }
  showScreen();
}

// About the pointer if there is one; else about the active marker, or the highest reflection.
function zoom(svg, factor, pointer) {
  const marked = points()[markers.indices[markers.active]];
  if (svg.id === "smith") {
    const about = pointer ? [pointer.x, pointer.y] : onChart(marked?.S11.re, marked?.S11.im);
    [zooms.re, zooms.im].forEach((axis, k) => axis.by(factor, about[k], !pointer));
  } else {
    zoomOf(svg).by(factor, pointer ? toAxis[svg.id]?.(pointer.x) : (zoomOf(svg) === zooms.m ? peak : marked)?.x, !pointer);
  }
  showScreen();
}

for (const svg of [$("smith"), $("loss"), $("graph")]) {
  svg.onpointerdown = svg.onpointermove = drag;
  svg.onwheel = (event) => {
    if (document.documentElement.scrollHeight > innerHeight + 1 && !event.ctrlKey) return; // the page scrolls instead
    event.preventDefault();
    zoom(svg, 1.25 ** -Math.sign(event.deltaY), pointerAt(event));
  };
  const buttons = [["+", "Zoom in", 2], ["−", "Zoom out", 0.5], ["All", "Show all", 1e-9]].map(([text, title, factor]) =>
    element("button", { title, ariaLabel: title, onclick: () => zoom(svg, factor) }, text));
  svg.closest("section").querySelector("h2").append(element("span", { className: "zoom" }, ...buttons));
}
makeMarkerRows(showScreen, (marker, text) => send({ do: "place", marker, text, in_time: unit() === "s" }));
$("view").onchange = showScreen;
$("hold").onclick = () => ((held = held ? undefined : { points: points(), unit: unit() }), showScreen());
$("marker-slider").oninput = (event) => (points().length && toPoint(Number(event.target.value)), showScreen());
$("to-resonance").onclick = () => send({ do: "resonance", low: zooms.Hz.range[0], high: zooms.Hz.range[1], parameter: searched() });
$("to-best").onclick = () => {
  const [low, high] = zooms[unit()].range, name = searched();
  const size = ({ x, [name]: { re, im } }) => (x < low || x > high || re === null ? NaN : Math.hypot(re, im));
  toPoint(smallest(points().map(size)));
  showScreen();
};
for (const panel of [$("loss-panel"), $("second-panel")]) new ResizeObserver(showScreen).observe(panel);
