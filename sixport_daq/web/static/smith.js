// The drawings in the plane of Γ: the Smith chart, and the three circles.
import { disc, known, label, line, overlays, path, range } from "./svg.js";
import { REFLECTIONS, namesIn } from "./traces.js";

const ELLIPSE_95 = 2.448;
const GRID = [0.2, 0.5, 1, 2, 5];
export const WHOLE_CHART = [-1.14, 1.14];

export const onChart = (re, im) => [re ?? NaN, -(im ?? NaN)];
const locus = (points, name) => points.map((point) => onChart(point[name].re, point[name].im));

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

// `across` and `down` are the ranges in view, and `z0` is the impedance at the centre.
// Returns where each reflection's points are, for placing markers.
export function drawSmith(svg, points, others, markers, across, down, z0) {
  const side = across[1] - across[0], scale = side / (WHOLE_CHART[1] - WHOLE_CHART[0]);
  svg.setAttribute("viewBox", [across[0], down[0], side, side].join(" "));
  const drawn = smithGrid();
  for (const value of GRID) {
    const ohms = +(z0 * value).toPrecision(4);
    drawn.push(label(ohms, [(value - 1) / (value + 1) + 0.05 * scale, -0.04 * scale], 0.05 * scale));
    for (const x of [value, -value]) {
      drawn.push(label(`${x > 0 ? "+" : "−"}${ohms}j`, reflection(0, x).map((c) => (1 + 0.085 * scale) * c), 0.05 * scale));
    }
  }
  if (scale < 0.2) {  // the grid may be out of sight
    const length = 10 ** Math.floor(Math.log10(side / 3)), [x, y] = [across[0] + 0.05 * side, down[1] - 0.04 * side];
    drawn.push(path("rim", `M${x},${y}h${length}`), label(`ΔΓ = ${+length.toPrecision(1)}`, [x, y - 0.03 * side], 0.06 * scale, "start"));
  }
  for (const [style, other] of Object.entries(others)) {
    for (const name of namesIn(other, REFLECTIONS)) drawn.push(path(style, line(locus(other, name))));
  }
  const places = namesIn(points, REFLECTIONS).map((name) => {
    const at = locus(points, name);
    drawn.push(path(`band ${name}`, at.map((place, i) => ellipse(place, points[i][name].covariance)).join("")));
    drawn.push(path(`trace ${name}`, line(at.flatMap((place, i) => (points[i].apart ? [[NaN, NaN], place] : [place])))), ...overlays(points, at, markers, 0.016 * scale));
    return at;
  });
  svg.replaceChildren(...drawn);
  return places;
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
