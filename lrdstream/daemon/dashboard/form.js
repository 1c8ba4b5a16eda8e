import { call, streamPath } from "./api.js";
import { element } from "./format.js";

const $ = (id) => document.getElementById(id);
const fields = $("form").elements;
let models = [];

function parsed(text) {
  try {
    return JSON.parse(text);
  } catch {
    return text;
  }
}

function parameterField([name, { description, default: preset, enum: choices }]) {
  const input = choices
    ? element("select", {}, ...choices.map((choice) => element("option", { value: choice === preset ? "" : choice, selected: choice === preset }, choice)))
    : element("input", { placeholder: preset ?? "" });
  input.dataset.param = name;
  return element("label", {}, name, input, element("span", { className: "hint" }, description));
}

function showModel() {
  const model = models.find(({ name }) => name === fields.model.value);
  $("summary").textContent = model.summary;
  fields.hurst.disabled = fields.burstiness.disabled = !model.has_hurst;
  $("params").replaceChildren(...Object.entries(model.params).filter(([name]) => name !== "file").map(parameterField));
}

export async function openForm(likely) {
  if (!models.length) {
    models = (await call("GET", "models")).models;
    fields.model.replaceChildren(...models.map(({ name }) => element("option", {}, name)));
    fields.to.value = likely?.settings.to ?? "";
    showModel();
  }
  $("refusal").hidden = true;
  $("dialog").showModal();
}

export function wireForm(exists, onCreated) {
  fields.model.onchange = showModel;
  $("cancel").onclick = () => $("dialog").close();
  $("form").onsubmit = async (event) => {
    event.preventDefault();
    const { name, ...keys } = Object.fromEntries([...new FormData($("form"))].filter(([, value]) => value));
    const filled = [...$("params").querySelectorAll("[data-param]")].filter((input) => input.value);
    keys.params = Object.fromEntries(filled.map((input) => [input.dataset.param, parsed(input.value)]));
    $("create").disabled = true;
    try {
      if (exists(name)) throw new Error(`There is a stream named ${name} already.`);
      await call("PUT", streamPath(name), keys);
      $("dialog").close();
      fields.name.value = "";
      onCreated(name);
    } catch (error) {
      Object.assign($("refusal"), { textContent: error.message, hidden: false });
    }
    $("create").disabled = false;
  };
}
