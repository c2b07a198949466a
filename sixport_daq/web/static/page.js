// Shows the server's state around the charts, and sends it commands.
import { followServer, followTyping, showBand, takeBand } from "./band.js";
import { batchFields, showBatch } from "./batch.js";
import { $, element, fill, write } from "./dom.js";
import { age, band, duration, withPrefix } from "./format.js";
import { connect, send, upload } from "./link.js";
import { markers } from "./markers.js";
import { forgetRequests, showScreen, takeMessage, takeZoomedBand } from "./screen.js";

const RF_TEXT = { on: "RF ON", off: "RF off", manual: "RF by hand", unknown: "RF unknown" };
const SILENT = 1500; // ms without a message, after which what is drawn is old
const fields = $("settings").elements;
let state, panel, verdict, difference, dataAge, heard;
let refusal = "", shownBand = "", shownCalibration, shownQuestion = 0;

function banner(id, text) {
  $(id).hidden = !text;
  write($(id).firstElementChild, text ?? "");
}

function showHeader() {
  const busy = ["calibrating", "batch"].includes(state.activity), done = state.progress ? `, ${Math.round(100 * state.progress)} %` : "";
  Object.assign($("rf"), { className: state.rf, textContent: RF_TEXT[state.rf] });
  $("instruments").textContent = state.instruments ?? "";
  const doing = { sweeping: `Sweep ${(state.sweeps ?? 0) + 1}${done}`, calibrating: "Calibrating", batch: `Batch${state.question ? "" : done}`, idle: "Stopped" }[state.activity];
  const waiting = state.stalled && state.activity !== "idle" && !state.question;
  $("activity").textContent = state.connecting ? "Connecting…" : waiting ? "Waiting for the instruments" : doing;
  $("reconnect").disabled = Boolean(state.connecting);
  $("run").textContent = state.activity === "sweeping" ? "Apply" : "Start";
  $("run").disabled = busy || !state.calibration || Boolean(state.fault);
  $("stop").disabled = state.activity === "idle";
  $("calibrate").disabled = $("resume").disabled = busy || Boolean(state.fault);
  $("kit").disabled = $("load-kit").disabled = busy;
}

// Old data is grey, shows its age, and has no verdict. A silent server cannot say so itself.
function showAge() {
  if (!state) return;
  const silence = Date.now() - heard, cutOff = silence > SILENT || !$("offline").hidden, old = Boolean(dataAge && ((dataAge.old && !state.batch) || cutOff));
  document.body.classList.toggle("stale", old);
  Object.assign($("age"), { hidden: !old, textContent: old ? `Old data: ${duration(dataAge.seconds + silence / 1000)}` : "" });
  const judged = old || state.batch ? null : verdict;
  const [style, text] = { true: ["pass", "PASS"], false: ["fail", "FAIL"] }[judged?.passed] ?? ["", "No verdict"];
  Object.assign($("verdict"), { hidden: !panel.limits.length || Boolean(state.batch), className: style });
  write($("verdict"), text);
  write($("failures"), judged?.remarks.join("\n") ?? "");
}

function showSettings() {
  // Only when they change, or typing would be overwritten.
  const { start, stop, level, points, averages } = state.settings;
  if (shownCalibration !== (shownCalibration = state.calibration?.identifier)) shownBand = fields.level.dataset.filled = "";
  fill(fields.level, `${level} dBm`);
  if (start !== undefined) {
    if (shownBand !== (shownBand = `${start} ${stop}`)) followServer([start, stop]);
    fill(fields.points, points);
    fill(fields.averages, averages);
  }
  const duts = state.switch?.duts ?? [];
  if (fields.dut.dataset.names !== (fields.dut.dataset.names = JSON.stringify(duts))) {
    fields.dut.replaceChildren(new Option("as calibrated", ""), ...duts.map((name) => new Option(name, name)));
  }
  fields.dut.parentElement.hidden = duts.length < 2;
  Object.assign($("save-s1p"), { textContent: `.s${state.ports}p`, href: `download/sweep.s${state.ports}p` });
  for (const id of ["save-s1p", "save-csv"]) $(id).classList.toggle("off", !state.downloadable);
  $("dut").hidden = !state.dut;
  for (const slider of state.dut ? $("dut").querySelectorAll("input") : []) {
    if (slider !== document.activeElement) slider.value = state.dut[slider.name];
    slider.disabled = state.activity === "calibrating";
    slider.previousElementSibling.value = withPrefix(state.dut[slider.name], slider.dataset.unit);
  }
}

function showMessages() {
  banner("fault", state.fault);
  write($("fault-details"), state.fault_details ?? "");
  banner("error", [refusal, ...markers.problems, state.error, ...state.notices].filter(Boolean).join("\n"));
  Object.assign($("exclude"), { hidden: !state.suspect, textContent: `Fit without “${state.suspect}”` });
  banner("question", state.question?.text);
  if (state.question && shownQuestion !== state.question.number) {
    const number = (shownQuestion = state.question.number);
    const buttons = Object.entries(state.question.choices).map(([choice, text], i) =>
      element("button", { className: i ? "" : "primary", onclick: () => send({ do: "answer", number, choice, text: $("answer").value }) }, text));
    $("choices").replaceChildren(...buttons);
    Object.assign($("answer"), { hidden: !state.question.takes_text, value: "" });
    // A scanner ends with Enter, which must not press a batch's button.
    if (state.question.takes_text) $("answer").focus();
    else if (state.activity !== "batch") buttons[0].focus();
  }
}

function showCalibration() {
  const calibration = state.calibration, old = calibration && age(calibration.measured);
  $("calibration-age").textContent = calibration ? `${band(calibration.span)}, ${old.text}` : "Not calibrated";
  $("calibration-age").classList.toggle("old", !calibration || old.hours > 24);
  const [verdict = "", remedy, ...cautions] = calibration?.verdict ?? [];
  $("calibration-verdict").textContent = verdict;
  $("calibration-health").textContent = calibration ? [remedy, calibration.file, state.upkeep].filter(Boolean).join("\n") : "";
  $("calibration-notes").textContent = cautions.join("\n");
  $("calibration-details").textContent = calibration ? [calibration.health, ...calibration.notes].join("\n") : "";
  $("calibration-more").hidden = !calibration;
  $("save-cal").classList.toggle("off", !calibration);
  Object.assign($("progress"), { hidden: state.activity !== "calibrating", value: state.progress ?? 0 });
  const cut = state.activity !== "calibrating" && state.interrupted;
  banner("interrupted", cut ? `Interrupted after reading “${cut.standard}”, ${duration(Date.now() / 1000 - cut.time)} ago (${band(cut.span)}).` : "");
  if ($("kit").dataset.shown !== ($("kit").dataset.shown = `${state.kit}`)) {
    const own = panel.kits.includes(state.kit) ? [] : [new Option(state.kit ?? "none yet", "")];
    $("kit").replaceChildren(...own, element("optgroup", { label: "Built in" }, ...panel.kits.map((name) => new Option(name, name))));
    $("kit").value = own.length ? "" : state.kit;
  }
}

function showComparisons() {
  $("reference-name").textContent = panel.reference ?? "";
  $("remove-reference").disabled = !panel.reference;
  $("limits-name").textContent = panel.limits.length > 1 ? `${panel.limits.length} in force` : (panel.limits[0] ?? "");
  $("remove-limits").disabled = !panel.limits.length;
  if ($("limit-list").dataset.names !== ($("limit-list").dataset.names = JSON.stringify(panel.limits))) {
    $("limit-list").replaceChildren(...panel.limits.map((name) =>
      element("p", {}, name, element("button", { ariaLabel: `Remove ${name}`, onclick: () => command({ do: "remove", kind: "limits", name }) }, "×"))));
  }
  const largest = difference?.size !== undefined && `Differs by up to ${difference.size.toPrecision(2)}, at ${withPrefix(difference.frequency, "Hz")}`;
  $("difference").textContent = difference?.problem ?? (largest || "");

  const delays = panel.delays.slice(0, state.ports).map((delay) => withPrefix(delay, "s", 6));
  delays.forEach((delay, i) => fill($(`extension-${i + 1}`), delay));
  $("extension-2").parentElement.hidden = state.ports === 1;
  $("extended").textContent = panel.delays.some(Boolean) ? `extended by ${delays.join(" and ")}` : "";
  fill($("velocity"), panel.velocity_factor);
}

function setOnline(online) {
  $("offline").hidden = online;
  document.body.classList.toggle("offline", !online);
  document.querySelector("aside").inert = !online;
}

function received(message) {
  ({ state, panel } = message);
  if ("verdict" in message) verdict = message.verdict;
  if ("difference" in message) difference = message.difference;
  if (message.typing) followTyping(message.typing);
  [dataAge, heard, refusal] = [message.age, Date.now(), message.refusal || refusal];
  takeMessage(message);
  setOnline(true);
  [showHeader, showAge, showSettings, showMessages, showCalibration, showComparisons].forEach((part) => part());
  showBatch(state, panel);
  showScreen();
}

// Nothing that was last heard may pass for the present state. Stop stays in reach, as a slow server may yet hear it.
function lost() {
  setOnline(false);
  shownQuestion = 0;
  Object.assign($("rf"), { className: "unknown", textContent: RF_TEXT.unknown });
  showAge();
  $("activity").textContent = "Not connected";
  $("run").disabled = $("question").hidden = true;
}

function command(what) {
  refusal = "";
  send(what);
}

function begin(action, changes = {}) {
  const wanted = Object.fromEntries(["points", "level", "averages", "dut"].map((name) => [name, fields[name].value]));
  command({ do: action, ...takeBand(), ...wanted, ...changes });
}

function setTheme(light) {
  document.documentElement.classList.toggle("light", light);
  $("theme").textContent = light ? "Dark" : "Light";
}

// The files of a kit's standards go ahead of it.
async function loadFiles(kind, files) {
  const standards = kind === "kit" ? files.filter((file) => /\.(s\d+p|ts)$/i.test(file.name)) : [];
  const others = files.filter((file) => !standards.includes(file));
  if (others.length !== 1) return "Choose one kit file, together with any Touchstone files that it names.";
  for (const file of standards) {
    const problem = await upload("standard", file, panel.largest.standard);
    if (problem) return problem;
  }
  return upload(kind, others[0], panel.largest[kind]);
}

$("settings").onsubmit = (event) => (event.preventDefault(), begin("start"));
$("sweep-zoom").onclick = () => {
  showBand(takeZoomedBand());
  begin("start");
};
$("calibrate").onclick = () => begin("calibrate", { points: $("calibration-points").value });
$("batch-form").onsubmit = (event) => (event.preventDefault(), begin("batch", batchFields()));
$("resume-batch").onclick = () => command({ do: "resume_batch", name: batchFields().name });
$("close-batch").onclick = () => command({ do: "close_batch" });
$("answer").onkeydown = (event) => event.key === "Enter" && $("choices").firstElementChild.click();
$("stop").onclick = $("cancel").onclick = () => send({ do: "stop" });
$("reconnect").onclick = () => command({ do: "reconnect" });
$("resume").onclick = () => command({ do: "resume" });
$("clear-history").onclick = () => command({ do: "clear" });
$("kit").onchange = () => $("kit").value && command({ do: "kit", name: $("kit").value });
$("exclude").onclick = () => send({ do: "exclude", name: state.suspect });
$("dismiss").onclick = () => ((markers.problems = []), command({ do: "dismiss" }));
$("dut").oninput = () => send({ do: "dut", ...Object.fromEntries(new FormData($("dut"))) });
$("limit").onsubmit = (event) => (event.preventDefault(), command({ do: "limit", ...Object.fromEntries(new FormData($("limit"))) }));
$("velocity").onchange = () => command({ do: "cable", velocity_factor: $("velocity").value });
for (const port of [1, 2]) $(`extension-${port}`).onchange = (event) => command({ do: "extend", port, extension: event.target.value });
for (const kind of ["reference", "limits", "serials"]) $(`remove-${kind}`).onclick = () => command({ do: "remove", kind });
for (const kind of ["calibration", "kit", "reference", "limits", "serials"]) {
  const chooser = element("input", { type: "file", hidden: true, multiple: kind === "kit", id: `${kind}-file` });
  document.body.append(chooser);
  $(`load-${kind}`).onclick = () => chooser.click();
  chooser.onchange = async () => {
    if (chooser.files.length) refusal = await loadFiles(kind, [...chooser.files]);
    chooser.value = ""; // so that the same file can be loaded again
    showMessages();
  };
}
$("theme").onclick = () => {
  const light = !document.documentElement.classList.contains("light");
  setTheme(light);
  localStorage.setItem("theme", light ? "light" : "dark");
};
try {
  setTheme(localStorage.getItem("theme") === "light");
} catch {} // a browser may refuse storage
setInterval(showAge, 250);
connect({ opened: forgetRequests, received, lost });
