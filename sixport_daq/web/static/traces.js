// The server's arrays as a list of points, each with its place `x` along the axis and its parameters by name.

export const PARAMETERS = ["S11", "S21", "S12", "S22"];
export const REFLECTIONS = ["S11", "S22"];
export const POWERS = ["incident", "absorbed"];

const around = (value, deviation) => [value - 1.96 * deviation, value + 1.96 * deviation];

// `absolute` is undefined where there is no power.
function powerAt(own, i) {
  const values = { absolute: own?.absolute, ranges: {} };
  for (const name of POWERS) {
    Object.assign(values, { [name]: own?.[name][i] ?? null, [`u_${name}`]: own?.[`u_${name}`][i] ?? null });
    values.ranges[name] = around(values[name], values[`u_${name}`]);
  }
  return values;
}

function valuesAt(own, i) {
  const values = { loss: (own.return_loss ?? own.insertion_loss)[i], ranges: {} };
  for (const name of ["re", "im", "uncertainty", "covariance", "phase", "vswr", "resistance", "reactance"]) values[name] = own[name]?.[i];
  for (const [name, [low, high]] of Object.entries(own.intervals)) values.ranges[name.endsWith("_loss") ? "loss" : name] = [low[i], high[i]];
  ["re", "im"].forEach((name, k) => (values.ranges[name] = around(values[name], Math.sqrt(values.covariance[k][k]))));
  if (own.group_delay) {
    const { delay, uncertainty, flags } = own.group_delay;
    Object.assign(values, { delay: delay[i], delayFlags: flags[i] });
    values.ranges.delay = around(delay[i], uncertainty[i]);
  }
  return values;
}

// With `began`, a time, the axis is seconds since then; else it is frequency. `breaks` are times that follow a pause.
export function pointsOf(fields, began, breaks = []) {
  const parameters = fields?.S11 ? PARAMETERS.map((name) => [name, fields[name]]) : [["S11", fields]];
  return (fields?.frequency ?? []).map((frequency, i) => ({
    frequency,
    x: began === undefined ? frequency : fields.time[i] - began,
    flags: fields.flags[i],
    apart: breaks.includes(fields.time?.[i]),
    ...Object.fromEntries(parameters.map(([name, own]) => [name, valuesAt(own, i)])),
    power: powerAt(fields.power, i),
  }));
}

export const namesIn = (points, among = PARAMETERS) => among.filter((name) => points[0]?.[name]);

export const powerUnit = (power) => (power?.absolute ? "dBm" : "dB, relative");

// The index of the smallest value, or -1 if none is a number.
export const smallest = (values) => values.reduce((best, value, i) => (value < (values[best] ?? Infinity) ? i : best), -1);
