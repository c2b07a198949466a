// Shows the server's state and sends it commands. Markers and the held trace belong to this tab alone.
import { drawCircles, drawReturnLoss, drawSmith } from "./charts.js";
import { age, complex, fixed, withPrefix } from "./format.js";

const $ = (id) => document.getElementById(id);
const RF_TEXT = { on: "RF ON", off: "RF off", manual: "RF by hand", unknown: "RF unknown" };
const markers = { active: 0, shares: [0.4, 0.6], positions: [] }; // shares of the sweep, so they outlast new settings
const placed = { smith: [], loss: [] };
let socket, state, trace, held, circles, detectors, askedFor;
let refusal = "", shownSettings = "", shownQuestion = 0;

function send(command) {
  if (socket.readyState === WebSocket.OPEN) socket.send(JSON.stringify(command));
}

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function banner(id, text) {
  $(id).hidden = !text;
  $(id).firstElementChild.textContent = text ?? "";
}

function showControls() {
  const calibrating = state.activity === "calibrating";
  Object.assign($("rf"), { className: state.rf, textContent: RF_TEXT[state.rf] });
  $("instruments").textContent = state.instruments ?? "";
  $("activity").textContent = { sweeping: `Sweep ${(state.sweeps ?? 0) + 1}`, calibrating: "Calibrating", idle: "Stopped" }[state.activity];
  $("run").textContent = state.activity === "sweeping" ? "Apply" : "Start";
  $("run").disabled = calibrating || !state.calibration || Boolean(state.fault);
  $("stop").disabled = state.activity === "idle";
  $("calibrate").disabled = calibrating || Boolean(state.fault);
  $("hold").disabled = !trace && !held;
  $("hold").textContent = held ? "Release" : "Hold";
  for (const id of ["save-s1p", "save-csv"]) $(id).classList.toggle("off", !state.downloadable);
  $("save-cal").classList.toggle("off", !state.calibration);

  // Only when they change, or typing would be overwritten.
  if (shownSettings !== (shownSettings = JSON.stringify(state.settings))) {
    const texts = { start: (v) => withPrefix(v, "Hz", 12), stop: (v) => withPrefix(v, "Hz", 12), level: (v) => `${v} dBm` };
    for (const [name, value] of Object.entries(state.settings)) {
      if (name !== "do") $("settings").elements[name].value = (texts[name] ?? String)(value);
    }
  }
  $("dut").hidden = !state.dut;
  for (const slider of state.dut ? $("dut").querySelectorAll("input") : []) {
    if (slider !== document.activeElement) slider.value = state.dut[slider.name];
    slider.disabled = calibrating;
    slider.previousElementSibling.value = withPrefix(state.dut[slider.name], slider.dataset.unit);
  }
}

function showMessages() {
  banner("fault", state.fault);
  banner("error", [refusal, state.error, ...state.notices].filter(Boolean).join("\n"));
  Object.assign($("exclude"), { hidden: !state.suspect, textContent: `Fit without “${state.suspect}”` });
  banner("question", state.question?.text);
  if (state.question && shownQuestion !== state.question.number) {
    const number = (shownQuestion = state.question.number);
    const buttons = Object.entries(state.question.choices).map(([choice, text], i) =>
      element("button", { className: i ? "" : "primary", onclick: () => send({ do: "answer", number, choice }) }, text));
    $("choices").replaceChildren(...buttons);
    buttons[0].focus();
  }
}

function showCalibration() {
  const calibration = state.calibration, old = calibration && age(calibration.measured);
  const span = calibration?.span.map((frequency) => withPrefix(frequency, "Hz")).join(" to ");
  $("calibration-age").textContent = calibration ? `${span}\n${old.text}` : "Not calibrated";
  $("calibration-age").classList.toggle("old", !calibration || old.hours > 24);
  $("calibration-health").textContent = calibration ? calibration.health + (calibration.file && `\nSaved as ${calibration.file}`) : "";
  $("calibration-notes").textContent = calibration?.notes.join("\n") ?? "";
  Object.assign($("progress"), { hidden: state.activity !== "calibrating", value: state.progress ?? 0 });
}

function markerTexts(i) {
  if (!trace) return Array(6).fill("");
  return [
    withPrefix(trace.frequency[i], "Hz", 7),
    `${complex(trace.re[i], trace.im[i], 4)} ± ${fixed(trace.uncertainty[i], 4)}`,
    `${fixed(trace.return_loss[i], 2)} dB`,
    trace.vswr[i] === null && trace.re[i] !== null ? "∞" : fixed(trace.vswr[i], 3),
    `${complex(trace.resistance[i], trace.reactance[i], 1)} Ω`,
    trace.flags[i].join(", "),
  ];
}

function detectorBar(reading, i) {
  const { unit, full_scale: fullScale } = state.reader;
  const used = reading === null ? 1 : Math.abs(reading) / fullScale;
  const bar = [element("meter", { value: used, high: 0.9, low: 0.75, optimum: 0 })];
  bar.push(element("small", {}, `${Math.max(0, Math.round(100 * (1 - used)))} % headroom`));
  const name = element("b", { className: `d${i + 3}` }, `D${i + 3}${i === 1 ? " (ref.)" : ""}`);
  return element("div", {}, name, withPrefix(reading, unit), ...(fullScale ? bar : []));
}

function showTrace() {
  const last = (trace?.frequency.length ?? 1) - 1;
  markers.positions = markers.shares.map((share) => Math.min(last, Math.round(share * ((state.settings.points ?? 1) - 1))));
  const index = markers.positions[markers.active];
  if (askedFor !== index) send({ do: "marker", index: (askedFor = index) });
  Object.assign($("marker-slider"), { max: last, value: index });
  placed.smith = drawSmith($("smith"), trace, held, markers);
  placed.loss = drawReturnLoss($("loss"), trace, held, markers, state.settings);
  drawCircles($("circles"), circles);
  $("circles-at").textContent = trace ? `at ${withPrefix(trace.frequency[index], "Hz", 7)}` : "";
  $("detectors").replaceChildren(...(detectors ?? []).map(detectorBar));
  const flagged = trace?.flags.filter((names) => names.length).length;
  $("flagged").textContent = flagged ? `× ${flagged} flagged` : "";
  markers.positions.forEach((i, number) =>
    markerTexts(i).forEach((text, column) => ($("markers").rows[number].cells[column + 1].textContent = text)));
}

function show() {
  if (state) [showControls, showMessages, showCalibration, showTrace].forEach((part) => part());
}

function moveMarker(index) {
  markers.shares[markers.active] = index / Math.max(1, state.settings.points - 1);
  show();
}

const smallest = (values) => values.reduce((best, value, i) => (value < (values[best] ?? Infinity) ? i : best), -1);

function pointAt(event) {
  const svg = event.currentTarget;
  if (!event.buttons || !trace) return;
  const at = new DOMPoint(event.clientX, event.clientY).matrixTransform(svg.getScreenCTM().inverse());
  const nearest = smallest(placed[svg.id].map(([x, y]) => Math.hypot(x - at.x, svg.id === "smith" ? y - at.y : 0)));
  if (nearest >= 0) moveMarker(nearest);
}

function begin(action, changes = {}) {
  refusal = "";
  if ($("settings").reportValidity()) send({ do: action, ...Object.fromEntries(new FormData($("settings"))), ...changes });
}

function connect() {
  socket = new WebSocket(`ws://${location.host}/live`);
  socket.onmessage = (event) => {
    send({ do: "seen" });
    const message = JSON.parse(event.data);
    ({ state, circles, detectors } = message);
    if ("trace" in message) trace = message.trace;
    refusal = message.refusal || refusal;
    $("offline").hidden = true;
    show();
  };
  socket.onclose = () => {
    [askedFor, trace, shownQuestion] = [undefined, undefined, 0];
    state &&= { ...state, rf: "unknown", activity: "idle", question: null };
    $("offline").hidden = false;
    if (state) [showControls, showMessages].forEach((part) => part());
    setTimeout(connect, 1500);
  };
}

for (const number of [0, 1]) {
  const radio = element("input", { type: "radio", name: "marker", checked: !number });
  radio.onchange = () => ((markers.active = number), show());
  const cells = [0, 1, 2, 3, 4, 5].map((column) => element("td", { className: column === 5 ? "flags" : "" }));
  $("markers").append(element("tr", {}, element("td", {}, element("label", {}, radio, ` ${number + 1}`)), ...cells));
}
$("settings").onsubmit = (event) => (event.preventDefault(), begin("start"));
$("calibrate").onclick = () => begin("calibrate", { points: $("calibration-points").value });
$("stop").onclick = $("cancel").onclick = () => send({ do: "stop" });
$("reconnect").onclick = () => send({ do: "reconnect" });
$("exclude").onclick = () => send({ do: "exclude", name: state.suspect });
$("dismiss").onclick = () => ((refusal = ""), send({ do: "dismiss" }));
$("dut").oninput = () => send({ do: "dut", ...Object.fromEntries(new FormData($("dut"))) });
$("hold").onclick = () => ((held = held ? undefined : trace), show());
$("marker-slider").oninput = (event) => moveMarker(Number(event.target.value));
$("to-best").onclick = () => trace && moveMarker(Math.max(0, smallest(trace.return_loss.map((loss) => -(loss ?? -Infinity)))));
$("theme").onclick = () => ($("theme").textContent = document.documentElement.classList.toggle("light") ? "Dark" : "Light");
for (const svg of [$("smith"), $("loss")]) svg.onpointerdown = svg.onpointermove = pointAt;
new ResizeObserver(show).observe($("loss-panel"));
setInterval(() => state && showCalibration(), 30000);
connect();
