// The two markers and their table. They belong to this tab alone.
import { $, element } from "./dom.js";
import { complex, fixed, supported, withPrefix } from "./format.js";
import { PARAMETERS, POWERS, powerUnit, smallest } from "./traces.js";

const FIRST_SHARES = { Hz: [0.4, 0.6], s: [1, 0] }; // of the axis, until they are moved; over time, newest and oldest
const ONE_PORT = ["Γ", "Phase", "Return loss", "VSWR", "Impedance"];
const wanted = { Hz: [], s: [] };
export const markers = { active: 0, indices: [], problems: [] };

export function moveMarker(unit, x, number = markers.active) {
  wanted[unit][number] = x;
  markers.problems[number] = "";
}

export function locateMarkers(points, unit, [low, high]) {
  markers.indices = FIRST_SHARES[unit].map((share, number) => {
    const x = wanted[unit][number], at = x >= low && x <= high ? x : low + share * (high - low);
    return smallest(points.map((point) => Math.abs(point.x - at)));
  });
}

const toDigits = (values, key, most) => {
  const [low, high] = values.ranges[key];
  return supported(low === null || high === null ? Infinity : (high - low) / 4, most);
};
const loss = (values) => `${fixed(values.loss, toDigits(values, "loss", 2))} dB`;
const phase = (values) => `${fixed(values.phase, toDigits(values, "phase", 2))}°`;

function readings(point) {
  if (point.S22) return PARAMETERS.map((name) => `${loss(point[name])}, ${phase(point[name])}`);
  const values = point.S11, digits = supported(values.uncertainty ?? 0, 4);
  return [
    `${complex(values.re, values.im, digits)} ± ${fixed(values.uncertainty, digits)}`,
    phase(values),
    loss(values),
    values.vswr === null && values.re !== null ? "∞" : fixed(values.vswr, toDigits(values, "vswr", 3)),
    `${complex(values.resistance, values.reactance, toDigits(values, "resistance", 1))} Ω`,
  ];
}

// A difference of two VSWRs would be taken for a VSWR, so there is none.
function differences(first, second) {
  const of = (name, key) => (first[name][key] === null || second[name][key] === null ? null : second[name][key] - first[name][key]);
  const turn = (name) => `${fixed(of(name, "phase") && ((of(name, "phase") + 540) % 360) - 180, 1)}°`;
  const decibels = (name) => `${fixed(of(name, "loss"), 2)} dB`, own = (key) => of("S11", key);
  if (first.S22) return PARAMETERS.map((name) => `${decibels(name)}, ${turn(name)}`);
  return [complex(own("re"), own("im"), 4), turn("S11"), decibels("S11"), "", `${complex(own("resistance"), own("reactance"), 1)} Ω`];
}

function powerReadings({ power }) {
  return POWERS.map((name) => {
    const uncertainty = power[`u_${name}`], digits = supported(uncertainty ?? 0, 3);
    return power[name] === null ? "–" : `${fixed(power[name], digits)} ± ${fixed(uncertainty, digits)}`;
  });
}

// Relative power has another offset at each frequency.
function powerDifferences(first, second) {
  const comparable = first.power.absolute || first.frequency === second.frequency;
  return POWERS.map((name) => {
    const [from, to] = [first.power[name], second.power[name]];
    return comparable && from !== null && to !== null ? `${fixed(to - from, 2)} dB` : "";
  });
}

function showRow(row, headings, texts, flags) {
  [...headings, "Flags"].forEach((heading, column) => {
    const cell = row.cells[column + 2] ?? row.insertCell(), isFlags = column === headings.length;
    Object.assign(cell, { textContent: isFlags ? flags.join(", ") : (texts[column] ?? ""), className: isFlags ? "flags" : "" });
    cell.dataset.heading = heading;
  });
  while (row.cells.length > headings.length + 3) row.deleteCell(-1);
}

export function showMarkers(points, unit, ports, withPower) {
  const power = withPower && points[0]?.power, rows = $("markers").rows;
  const ofPower = power ? ["Incident", "Absorbed"].map((name) => `${name}${ports === 2 ? " at 1" : ""} (${powerUnit(power)})`) : [];
  const headings = [...(ports === 2 ? PARAMETERS.map((name) => `${name} loss, phase`) : ONE_PORT), ...ofPower];
  const place = (x) => withPrefix(x, unit, unit === "s" ? 4 : 8), [first, second] = markers.indices.map((index) => points[index]);
  $("headings").replaceChildren(...["Marker", unit === "s" ? "Time" : "Frequency", ...headings, "Flags"].map((text) => element("th", {}, text)));
  $("headings").closest("table").className = `${ports === 2 ? "dual" : ""} ${power ? "with-power" : ""}`;
  [first, second].forEach((point, number) => {
    const input = rows[number].cells[1].firstChild;
    if (input !== document.activeElement) input.value = point ? place(point.x) : "";
    showRow(rows[number], headings, point ? [...readings(point), ...(power ? powerReadings(point) : [])] : [], point?.flags ?? []);
  });
  rows[2].hidden = !$("delta").checked || !first;
  if (!rows[2].hidden) {
    rows[2].cells[1].textContent = place(second.x - first.x);
    const texts = [...differences(first, second), ...(power ? powerDifferences(first, second) : [])];
    showRow(rows[2], headings, texts, [...new Set([...first.flags, ...second.flags])]);
  }
  Object.assign($("marker-slider"), { max: Math.max(0, points.length - 1), value: markers.indices[markers.active] });
  $("minimum-of").hidden = ports !== 2;
}

// `typed` gets a marker's number and its text.
export function makeMarkerRows(redraw, typed) {
  for (const number of [0, 1]) {
    const radio = element("input", { type: "radio", name: "marker", checked: !number });
    const input = element("input", { id: `marker-${number + 1}`, ariaLabel: `Position of marker ${number + 1}` });
    radio.onchange = () => ((markers.active = number), redraw());
    input.onchange = () => (typed(number, input.value), input.blur());
    input.onkeydown = (event) => event.key === "Enter" && input.onchange(); // also if it is as it was
    $("markers").append(element("tr", {}, element("td", {}, element("label", {}, radio, ` ${number + 1}`)), element("td", {}, input)));
  }
  $("markers").append(element("tr", { hidden: true }, element("td", {}, "2 − 1"), element("td", {})));
  $("delta").onchange = redraw;
}
