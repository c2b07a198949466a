// A batch: its form, the last verdict, the yield and the table.
import { $, element, write } from "./dom.js";

const form = $("batch-form").elements;

export function batchFields() {
  return Object.fromEntries(["name", "check", "check_every"].map((name) => [name, form[name].value]));
}

function showForm(state, panel) {
  if (form.check.dataset.names !== (form.check.dataset.names = JSON.stringify(panel.checks))) {
    form.check.replaceChildren(...panel.checks.map((name) => new Option(name, name)), new Option("none", ""));
  }
  if (state.batch && !form.name.value) form.name.value = state.batch.folder;
  write($("serials-name"), panel.serials ?? "");
  $("remove-serials").disabled = !panel.serials;
  const busy = ["calibrating", "batch"].includes(state.activity);
  $("start-batch").disabled = $("resume-batch").disabled = busy || !state.calibration || Boolean(state.fault);
}

function row([serial, verdict, first, count, reasons]) {
  const cells = [serial, verdict, count > 1 ? first : "", `${count}`, reasons];
  return element("tr", {}, ...cells.map((text, i) => element("td", { className: i === 1 ? text : "", title: text }, text)));
}

export function showBatch(state, panel) {
  showForm(state, panel);
  const batch = state.batch, running = state.activity === "batch", ended = Boolean(batch?.overlay) && !running;
  document.body.classList.toggle("batch", Boolean(batch));
  document.body.classList.toggle("batch-ended", ended);
  $("batch-panel").hidden = !batch;
  $("batch-picture").hidden = $("save-batch").hidden = !ended;
  $("close-batch").hidden = running;
  if (!batch) return;
  const last = running && batch.last, [headline, ...notes] = batch.lines;
  write($("batch-title"), `Batch “${batch.folder}”`);
  Object.assign($("batch-last"), { hidden: !running, className: last?.verdict ?? "" });
  write($("batch-last").firstElementChild, last ? `${last.verdict}  ${last.subject}` : state.question ? "Ready" : "Measuring…");
  write($("batch-last").lastElementChild, last ? last.reasons.join("\n") : "");
  write($("batch-yield"), headline);
  const cut = batch.devices > batch.rows.length ? [`The newest ${batch.rows.length} are listed.`] : [];
  write($("batch-notes"), [...notes, ...cut].join("\n"));
  if ($("batch-rows").dataset.shown !== ($("batch-rows").dataset.shown = JSON.stringify(batch.rows))) {
    $("batch-rows").replaceChildren(...batch.rows.map(row));
  }
  const picture = `download/batch-overlay.png?${batch.overlay}`;
  if (ended && $("batch-overlay").getAttribute("src") !== picture) $("batch-overlay").src = picture;
}
