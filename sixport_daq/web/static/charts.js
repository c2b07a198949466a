// The three drawings, as SVG. Text only ever goes in as text.
import { withPrefix } from "./format.js";

const ELLIPSE_95 = 2.448;
const GRID = [0.2, 0.5, 1, 2, 5];

function shape(tag, attributes, text = "") {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  return element;
}

const known = (point) => point.every(Number.isFinite);
// The line breaks where a point has no value.
const line = (points) => points.map((p, i) => (known(p) ? `${i && known(points[i - 1]) ? "L" : "M"}${p}` : "")).join("");
const path = (style, d) => shape("path", { class: style, d });
const disc = (style, [cx, cy], r) => shape("circle", { class: style, cx, cy, r });
// Scaled, because browsers lay out very small fonts badly.
const label = (text, [x, y], size, style = "") =>
  shape("text", { class: style, "font-size": 16, transform: `translate(${x} ${y}) scale(${size / 16})` }, text);
const onChart = (re, im) => [re ?? NaN, -(im ?? NaN)];
const locus = (trace) => trace.re.map((re, i) => onChart(re, trace.im[i]));
const range = (count) => [...Array(count).keys()];

function overlays(trace, points, markers, size) {
  const flagged = points.filter((point, i) => trace.flags[i].length && known(point));
  const cross = ([x, y]) => `M${x - size},${y - size}l${2 * size},${2 * size}m0,${-2 * size}l${-2 * size},${2 * size}`;
  const drawn = [path("flag", flagged.map(cross).join(""))];
  markers.positions.forEach((index, number) => {
    const at = points[index], style = number === markers.active ? "active" : "";
    if (!at || !known(at)) return;
    drawn.push(disc(`marker ${style}`, at, 1.8 * size), label(number + 1, [at[0] + 3.5 * size, at[1] - 3.5 * size], 4.2 * size, style));
  });
  return drawn;
}

function reflection(r, x) {
  const size = (r + 1) ** 2 + x * x;
  return onChart((r * r + x * x - 1) / size, (2 * x) / size);
}

function smithGrid() {
  const outwards = range(61).map((i) => Math.tan((i / 60) * 1.5707));
  const arcs = [0, ...GRID, ...GRID.map((x) => -x)].map((x) => line(outwards.map((r) => reflection(r, x))));
  const circles = GRID.map((r) => disc("grid", [r / (r + 1), 0], 1 / (r + 1)));
  return [...circles, path("grid", arcs.join("")), disc("rim", [0, 0], 1)];
}

function ellipse([x, y], [[xx, xy], [, yy]]) {
  const along = Math.sqrt(xx), shear = xy / along, across = Math.sqrt(Math.max(yy - shear * shear, 0));
  const edge = range(16).map((i) => [Math.cos((i * Math.PI) / 8), Math.sin((i * Math.PI) / 8)]);
  return line(edge.map(([c, s]) => [x + ELLIPSE_95 * along * c, y - ELLIPSE_95 * (shear * c + across * s)]));
}

// Each of the two charts returns where its points are, for placing markers.
export function drawSmith(svg, trace, held, markers) {
  const drawn = smithGrid();
  for (const value of GRID) {
    drawn.push(label(50 * value, [(value - 1) / (value + 1) + 0.05, -0.04], 0.05));
    for (const x of [value, -value]) {
      drawn.push(label(`${x > 0 ? "+" : "−"}${50 * value}j`, reflection(0, x).map((c) => 1.085 * c), 0.05));
    }
  }
  if (held) drawn.push(path("held", line(locus(held))));
  const points = trace ? locus(trace) : [];
  if (trace) {
    drawn.push(path("band", points.map((point, i) => ellipse(point, trace.covariance[i])).join("")));
    drawn.push(path("trace", line(points)), ...overlays(trace, points, markers, 0.016));
  }
  svg.replaceChildren(...drawn);
  return points;
}

function ticks(low, high, most) {
  const decade = 10 ** Math.floor(Math.log10((high - low) / most));
  const step = decade * [1, 2, 5, 10].find((factor) => (high - low) / (factor * decade) <= most);
  const first = Math.ceil(low / step - 1e-9);
  return range(Math.floor(high / step + 1e-9) - first + 1).map((i) => (first + i) * step);
}

export function drawReturnLoss(svg, trace, held, markers, settings) {
  if (!trace) {
    svg.replaceChildren();
    return [];
  }
  const { width, height } = svg.getBoundingClientRect();
  const em = parseFloat(getComputedStyle(svg).fontSize);
  const [left, right, top, bottom] = [2.2 * em, width - 2.2 * em, 0.6 * em, height - 1.5 * em];
  const margin = settings.stop > settings.start ? 0 : 1e6;
  const [low, high] = [settings.start - margin, settings.stop + margin];
  const losses = [trace, held].flatMap((each) => each?.return_loss ?? []);
  const deepest = Math.min(80, 10 * Math.ceil(Math.max(20, ...losses) / 10 + 0.05));
  const shallowest = Math.min(...losses) < -0.5 ? -10 : 0;
  const x = (frequency) => left + ((frequency - low) / (high - low)) * (right - left);
  const y = (loss) => top + ((loss - shallowest) / (deepest - shallowest)) * (bottom - top);
  const curve = (each, values, missing) =>
    each.frequency.map((frequency, i) => [frequency < low || frequency > high ? NaN : x(frequency), y(values[i] ?? missing)]);

  const drawn = [];
  for (const frequency of ticks(low, high, Math.max(2, Math.floor(width / em / 6)))) {
    drawn.push(path("grid", `M${x(frequency)},${top}V${bottom}`));
    drawn.push(label(withPrefix(frequency, "Hz", 7), [x(frequency), bottom + 0.9 * em], 0.85 * em));
  }
  for (const loss of ticks(shallowest, deepest, 6)) {
    drawn.push(path("grid", `M${left},${y(loss)}H${right}`), label(loss, [left - 1.1 * em, y(loss)], 0.85 * em));
  }
  const [least, most] = trace.intervals.return_loss;
  const edge = [...curve(trace, least, shallowest), ...curve(trace, most, deepest).reverse()];
  drawn.push(path("band", line(edge.filter(known).map(([across, down]) => [across, Math.min(down, bottom)]))));
  if (held) drawn.push(path("held", line(curve(held, held.return_loss, NaN))));
  drawn.push(path("trace", line(curve(trace, trace.return_loss, NaN))));
  drawn.push(...overlays(trace, curve(trace, trace.return_loss, shallowest), markers, 0.25 * em));
  svg.replaceChildren(...drawn);
  return trace.frequency.map((frequency) => [x(frequency), 0]);
}

export function drawCircles(svg, circles) {
  const sizes = (circles?.q ?? []).map(([re, im]) => Math.hypot(re, im));
  const reach = Math.min(5, Math.ceil(2 * Math.max(1.2, ...sizes) + 0.6) / 2);
  svg.setAttribute("viewBox", [-reach, -reach, 2 * reach, 2 * reach].join(" "));
  const drawn = smithGrid();
  for (const [i, number] of circles ? [3, 5, 6].entries() : []) {
    const q = onChart(...circles.q[i]), centre = onChart(...circles.centres[i]);
    if (known([...centre, circles.radii[i]])) drawn.push(disc(`locus d${number}`, centre, circles.radii[i]));
    if (!known(q)) continue;
    drawn.push(disc(`q d${number}`, q, 0.03 * reach), label(`q${number}`, [q[0] + 0.14 * reach, q[1]], 0.13 * reach, `q d${number}`));
  }
  if (circles && known(circles.gamma)) drawn.push(disc("meeting", onChart(...circles.gamma), 0.035 * reach));
  svg.replaceChildren(...drawn);
}
