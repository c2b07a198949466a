// What each graph shows. `least` is the smallest range of its scale, which keeps noise from filling it.
import { withPrefix } from "./format.js";
import { PARAMETERS, POWERS, REFLECTIONS, namesIn, smallest } from "./traces.js";

export const VIEWS = {
  loss: { of: PARAMETERS, keys: ["loss"], caption: "dB", least: 0.5, downwards: true, limit: (low, high) => [low, Math.min(high, low + 100)] },
  phase: { of: PARAMETERS, keys: ["phase"], caption: "°", least: 2, wraps: true },
  vswr: { of: REFLECTIONS, keys: ["vswr"], least: 0.05, floor: 1, limit: (low, high) => [low, Math.min(high, Math.max(10, 3 * low))] },
  impedance: {
    of: REFLECTIONS, keys: ["resistance", "reactance"], words: ["R", "X"], caption: "Ω", least: 2,
    limit: (low, high) => [Math.max(low, Math.min(-500, high - 500)), Math.min(high, Math.max(500, low + 500))],
  },
  parts: { of: PARAMETERS, keys: ["re", "im"], words: ["Re", "Im"], least: 0.01 },
  delay: { of: ["S21", "S12"], keys: ["delay"], unit: "s", least: 2e-11 },
  power: { of: ["power"], keys: POWERS, words: ["Incident", "Absorbed"], least: 0.5 },
  fault: { caption: "|Γ|", least: 0.01, floor: 0 },
};

// The measured curves, over those of the `others`, which are lists of points by their style.
export function curvesOf(view, points, others) {
  const curves = (list, measured, style) =>
    namesIn(list, view.of).flatMap((name) =>
      view.keys.map((key, k) => ({
        measured,
        style: style ?? `${name} ${k ? "second" : ""}`,
        name: [view.words?.[k], list[0].S22 && name !== "power" && name].filter(Boolean).join(" "),
        points: list.map(({ x, apart, flags, [name]: values }) => ({
          x, apart, y: values[key], band: values.ranges[key], flags: key === "delay" ? values.delayFlags : flags,
        })),
      })));
  // Only what the trace has too; and power only on the same scale.
  const alike = (other) => namesIn(points, view.of).filter((name) => other.at(-1)?.[name]?.absolute === points.at(-1)[name].absolute);
  const shared = (other) => other.map(({ x, apart, flags, ...rest }) => ({ x, apart, flags, ...Object.fromEntries(alike(other).map((n) => [n, rest[n]])) }));
  return [...Object.entries(others).flatMap(([style, other]) => curves(shared(other), false, style)), ...curves(points, true)];
}

// Over time, a limit holds throughout if its band has the frequency.
export function limitsOf(lines, key, points, inTime) {
  const applying = (lines ?? []).filter((line) => points[0]?.[line.parameter] && (key === "loss" || REFLECTIONS.includes(line.parameter)));
  const frequency = points.at(-1)?.frequency;
  return applying
    .filter((line) => !inTime || (line.start <= frequency && frequency <= line.stop))
    .map((line) => ({ ...line, y: line[key], ...(inTime && { start: -Infinity, stop: Infinity }) }));
}

export function faultCurves(ports) {
  return Object.entries(ports).map(([name, { distance, size, expanded_uncertainty: u }], _, all) => ({
    measured: true,
    style: name,
    name: all.length > 1 ? name : "",
    points: distance.map((x, i) => ({ x, y: size[i], flags: [], band: u === null ? [] : [size[i] - u, size[i] + u] })),
  }));
}

// The strongest echo, as `sixport distance` finds it. If none is in view, the curves' highest point there is read out.
export function faultNote(ports, curves, [low, high]) {
  const highest = (all) => {
    const points = all.filter((point) => point && point.x >= low && point.x <= high);
    return points[smallest(points.map(({ y }) => -y))];
  };
  const echo = highest(Object.values(ports).map((port) => port.echo));
  const note = echo ?? highest(curves.flatMap((curve) => curve.points));
  return note && { ...note, text: `${echo ? "echo" : "peak"} ${note.y.toFixed(2)} at ${withPrefix(Math.round(1000 * note.x) / 1000, "m", 3)}` };
}
