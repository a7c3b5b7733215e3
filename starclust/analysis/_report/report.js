// Fills the panels with the chosen cluster. Text from the user's files is only ever set as
// textContent, or handed to Bokeh as plain text.
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const stars = JSON.parse(byId("stars").textContent);

const MEMBER_COLORS = ["#8fd0f5", "#56b4e9", "#2f83c9", "#24509b", "#1b1464"];
const FIELD_COLOR = "#8c8c8c", CHOSEN_COLOR = "#d55e00";
// The share of the profile's height that the strip of stars takes.
const STRIP = 0.12;
// The ticks in one decade of a logarithmic axis, from fine to coarse, and how many a panel can show.
const TICK_SERIES = [[1, 1.5, 2, 3, 5, 7], [1, 2, 5], [1, 3], [1]], MOST_TICKS = 6;

function unpack({ type, data }) {
  const bytes = Uint8Array.from(atob(data), (letter) => letter.charCodeAt(0));
  return new { u4: Uint32Array, f4: Float32Array, f8: Float64Array }[type](bytes.buffer);
}

const rows = unpack(stars.row);
const columns = stars.columns.map((column) => ({ ...column, values: unpack(column) }));
const clusterIds = unpack(stars.cluster_id);
const wholeField = data.views.length - 1;

// An element with some text, added to a parent.
function add(parent, tag, text = "") {
  return Object.assign(parent.appendChild(document.createElement(tag)), { textContent: text });
}

// Each panel is a root of one Bokeh document, so that they share their stars and the selection,
// and lies in an element of its own, so that the style sheet arranges them.
const roots = {};
for (const [name, id] of data.plots.roots) roots[id] = add(byId("panels"), "div").id = `panel-${name}`;
Bokeh.logger.set_level("warn");
const item = { docid: "report", roots, root_ids: Object.keys(roots) };
await Bokeh.embed.embed_items({ report: data.plots.document }, [item]);
const model = (name) => Bokeh.documents[0].get_model_by_name(name);
const source = model("stars");
const sky = new SkyMap(model("sky"), model("labels"), data.labels, data.origin);
// On a touch screen, a finger on a panel scrolls the page until a tool is chosen.
if (matchMedia("(pointer: coarse)").matches) {
  for (const plot of Bokeh.documents[0].roots()) {
    for (const tool of plot.toolbar.tools) if (tool.event_type) tool.active = false;
  }
}

// The chosen view, all its stars, and which of them each row of `source` is.
let current, all, drawn = [];

// ---- Panels

function starsOf(index) {
  const view = data.views[index];
  const places = Array.from(unpack(stars.views[index].stars));
  const table = { probability: Array.from(unpack(stars.views[index].probability)) };
  for (const { key, values } of columns) table[key] = places.map((k) => values[k]);
  table.cluster = view.id === null ? Array.from(clusterIds) : places.map(() => view.id);
  table.row = places.map((k) => rows[k]);
  table.id = places.map((k) => stars.id?.values[k] ?? `row ${rows[k]}`);
  table.radius = table.x.map((x, k) => Math.hypot(x - view.center[0], table.y[k] - view.center[1]));
  table.rug = table.row.map((row) => STRIP * (0.1 + 0.9 * ((row * 0.618034) % 1)));
  return table;
}

const isMember = (k) => all.probability[k] >= byId("threshold").valueAsNumber;
const selected = () => Array.from(source.selected.indices, (k) => drawn[k]);
const members = () => drawn.filter(isMember);

function draw(selection) {
  drawn = [...all.row.keys()].filter((k) => byId("field").checked || isMember(k));
  const size = Math.min(5, Math.max(2.2, 110 / Math.sqrt(members().length + 1)));
  const small = drawn.length > 8000 ? 1.3 : 2;
  const table = Object.fromEntries(
    Object.entries(all).map(([key, values]) => [key, drawn.map((k) => values[k])]),
  );
  // The members of one cluster are shaded by probability, and those of several by cluster.
  const shade = (k) =>
    current === wholeField && all.cluster[k]
      ? data.colors[(all.cluster[k] - 1) % data.colors.length]
      : MEMBER_COLORS[Math.floor(all.probability[k] * 4.999)];
  table.fill = drawn.map((k) => (isMember(k) ? shade(k) : FIELD_COLOR));
  table.size = drawn.map((k) => (isMember(k) ? size : small));
  source.selected.indices = [];
  source.data = table;
  const kept = new Set(selection);
  source.selected.indices = [...drawn.keys()].filter((k) => kept.has(drawn[k]));
  describe();
}

// Whether stars that belong in the CSV file may be missing from the page.
function isThinned() {
  const takesField = source.selected.indices.length && byId("field").checked;
  return stars.views[current].complete_from > (takesField ? 0 : byId("threshold").valueAsNumber);
}

function describe() {
  const count = (n, noun) => `${n.toLocaleString("en")} ${noun}${n === 1 ? "" : "s"}`;
  const nLikely = members().length, nSelected = source.selected.indices.length;
  const level = byId("threshold").valueAsNumber, { note } = stars.views[current];
  byId("level").textContent = level.toFixed(2);
  byId("status").textContent =
    `${count(nLikely, "star")} of ${all.row.length.toLocaleString("en")} here ${nLikely === 1 ? "has" : "have"} ` +
    `a probability of at least ${level.toFixed(2)}. ${note}`;
  const saved = nSelected ? count(nSelected, "selected star") : count(nLikely, "star");
  byId("save").textContent = `Save ${saved}${isThinned() ? " of a thinned sample" : ""} as CSV`;
  byId("save").disabled = !nSelected && !nLikely;
}

function quantiles(values, tail) {
  const sorted = Float64Array.from(values.filter(Number.isFinite)).sort();
  const at = (share) => sorted[Math.round(share * (sorted.length - 1))];
  return sorted.length ? [at(tail), at(1 - tail)] : [];
}

// The range of the bulk of the field and nearly all members, so that outliers squeeze neither.
function span(key, fieldTail, memberTail) {
  const likely = all[key].filter((_, k) => all.probability[k] >= 0.5);
  const others = all[key].filter((_, k) => all.probability[k] < 0.5);
  const ends = [...quantiles(others, fieldTail), ...quantiles(likely, memberTail)];
  if (!ends.length) return [0, 1];
  const low = Math.min(...ends), high = Math.max(...ends), margin = 0.1 * (high - low) || 1;
  return [low - margin, high + margin];
}

const frame = (name, x, y) => setRanges(model(name), x, y);

// Round values for a logarithmic axis: the finest series of which at most MOST_TICKS are in view.
// Bokeh's own are evenly spaced in a range of under two decades, and then overlap at one end.
function logTicks(low, high) {
  if (!(low > 0 && high > low && Number.isFinite(high))) return [];
  const powers = [];
  for (let power = Math.floor(Math.log10(low)); 10 ** power <= high; power++) powers.push(power);
  const inView = (steps) =>
    powers.flatMap((power) => steps.map((n) => Number(`${n}e${power}`))).filter((x) => x >= low && x <= high);
  const series = TICK_SERIES.map(inView);
  const ticks = series.find((each) => each.length <= MOST_TICKS) ?? series.at(-1);
  if (ticks.length < 2) return [0.2, 0.8].map((share) => low * (high / low) ** share);
  return ticks.filter((_, k) => k % Math.ceil(ticks.length / MOST_TICKS) === 0);
}

function keepLogTicks(range, axis) {
  const place = () => (axis.ticker.ticks = logTicks(range.start, range.end));
  for (const end of [range.properties.start, range.properties.end]) end.change.connect(place);
}

if (model("profile")) {
  const { x_range: x, y_range: y, below, left } = model("profile");
  keepLogTicks(x, below[0]);
  keepLogTicks(y, left[0]);
}

function showProfile(view) {
  model("profile").visible = Boolean(view.rings);
  if (!view.rings) return;
  const { r, density, density_low: low, density_high: high } = view.rings;
  const top = 1.5 * Math.max(...high);
  const least = Math.min(Math.max(Math.min(...density), Math.min(...high) / 5), top / 3) / 2;
  const bottom = least * (least / top) ** (1.5 * STRIP);
  // A logarithmic axis cannot show an empty ring, only its upper limit.
  const lifted = (values) => values.map((value) => Math.max(value, least));
  const shown = (values) => values.map((value) => (value >= least ? value : NaN));
  model("rings").data = { r, density: shown(density), density_low: lifted(low), density_high: high };
  model("king").data = { r: view.king.r, density: shown(view.king.density) };
  model("profile").title.text = `Radial profile of ${view.of_members ? "the members" : "all stars"}`;
  frame("profile", [r[0] / 2, 1.5 * r.at(-1)], [bottom, top]);
}

function showCard(view) {
  byId("heading").textContent =
    view.id === null ? "Whole field" : `Cluster ${view.id}${view.name ? `: ${view.name}` : ""}`;
  for (const id of ["facts", "notes", "details"]) byId(id).replaceChildren();
  for (const { heading, text, unit = "", remark } of view.facts) {
    const fact = add(byId("facts"), "div");
    add(fact, "dt", heading);
    const value = add(fact, "dd");
    add(value, "b", text);
    value.append(` ${unit}`);
    add(value, "small", remark);
  }
  for (const { flag, text } of view.notes) {
    const note = add(byId("notes"), "li");
    if (flag) add(note, "b", `${flag}: `);
    note.append(text);
  }
  for (const [heading, text] of view.details) {
    const detail = add(byId("details"), "div");
    add(detail, "dt", heading);
    add(detail, "dd", text);
  }
}

function choose(index) {
  const view = data.views[index];
  current = index;
  all = starsOf(index);
  showCard(view);
  tableRows.forEach((row, k) => row.setAttribute("aria-selected", k === index));
  if (tableRows[index]) reveal(tableRows[index]);

  const outlines = model("boundaries").data;
  const width = Array.from(outlines.id, (id) => (id === view.id ? 2.2 : view.id === null ? 1 : 0.5));
  const color = Array.from(outlines.id, (id) => (id === view.id ? CHOSEN_COLOR : "black"));
  model("boundaries").data = { ...outlines, width, color };
  sky.show(view);
  if (model("motion")) frame("motion", span("pmra", 0.1, 0.02), span("pmdec", 0.1, 0.02));
  if (model("parallax")) {
    const other = all.magnitude ? span("magnitude", 0.001, 0).reverse() : span("radius", 0, 0);
    frame("parallax", span("parallax", 0.05, 0.02), other);
  }
  if (model("diagram")) {
    frame("diagram", span("color", 0.01, 0.005), span("magnitude", 0.001, 0).reverse());
    const track = (key) => view.isochrone?.[key].map((value) => value ?? NaN) ?? [];
    model("isochrone").data = { color: track("color"), magnitude: track("magnitude") };
  }
  if (model("profile")) showProfile(view);
  draw([]);
}

// ---- The table

const body = document.querySelector("tbody");
const tableRows = data.views.slice(0, -1).map((_, index) => {
  const row = body.insertRow();
  for (const column of data.table) {
    const cell = row.insertCell();
    cell.textContent = column.texts[index];
    cell.className = column.key;
    if (column.key === "name") cell.title = column.texts[index];
  }
  row.addEventListener("click", () => choose(index));
  return row;
});

document.querySelector("nav").hidden = byId("whole").hidden = !tableRows.length;

// Scroll the list, and not the page, until a row is in sight below the headings.
function reveal(row) {
  const list = byId("list"), bottom = row.offsetTop + row.offsetHeight;
  list.scrollTop = Math.min(Math.max(list.scrollTop, bottom - list.clientHeight), row.offsetTop - body.offsetTop);
}

function sortBy(column, header) {
  const sign = header.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  for (const other of header.parentNode.children) other.removeAttribute("aria-sort");
  header.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  const { values, texts } = column;
  const compare = (a, b) =>
    typeof values[a] === "string" ? texts[a].localeCompare(texts[b], "en", { numeric: true }) : values[a] - values[b];
  // Blanks come last either way.
  const order = [...tableRows.keys()].sort((a, b) => !texts[a] - !texts[b] || sign * compare(a, b));
  body.append(...order.map((k) => tableRows[k]));
}

for (const column of tableRows.length ? data.table : []) {
  const header = add(document.querySelector("thead tr"), "th");
  header.className = column.key;
  add(header, "button", column.heading);
  add(header, "small", column.unit);
  header.addEventListener("click", () => sortBy(column, header));
}

// ---- CSV

// A spreadsheet would run text that starts like a formula, unless an apostrophe leads it.
function csvText(text) {
  const isFormula = /^\s*[=+\-@]|^[\t\r]/.test(text) && !/^[+-]?\d+(\.\d*)?$/.test(text);
  return `"${isFormula ? "'" : ""}${text.replaceAll('"', '""')}"`;
}

function csvNumber(value, type) {
  if (!Number.isFinite(value)) return "";
  return String(Number(value.toPrecision(type === "f4" ? 7 : 13)));
}

function save() {
  const view = data.views[current], chosen = selected().length ? selected() : members();
  const fields = [["row", (k) => all.row[k]]];
  if (stars.id) fields.push([stars.id.label, (k) => csvText(all.id[k])]);
  for (const { key, label, type } of columns.filter(({ label }) => label)) {
    fields.push([label, (k) => csvNumber(all[key][k], type)]);
  }
  fields.push(["cluster_id", (k) => all.cluster[k]]);
  if (view.name) fields.push(["cluster_name", () => csvText(view.name)]);
  fields.push(["probability", (k) => all.probability[k].toFixed(4)]);
  const lines = chosen
    .sort((a, b) => all.row[a] - all.row[b])
    .map((k) => fields.map(([, value]) => value(k)).join(","));
  const text = [fields.map(([label]) => csvText(label)).join(","), ...lines, ""].join("\n");
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob([text], { type: "text/csv" }));
  link.download = `${view.id === null ? "field" : `cluster_${view.id}`}${isThinned() ? "_thinned" : ""}.csv`;
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}

// ---- Controls

source.selected.properties.indices.change.connect(describe);
byId("threshold").addEventListener("input", () => draw(selected()));
byId("field").addEventListener("change", () => draw(selected()));
byId("whole").addEventListener("click", () => choose(wholeField));
byId("save").addEventListener("click", save);
document.addEventListener("keydown", (event) => {
  if (event.key === "Escape") draw([]);
  const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
  if (!step || !tableRows.length) return;
  event.preventDefault();
  const next = body.rows[(tableRows[current]?.sectionRowIndex ?? -1) + step];
  if (next) choose(tableRows.indexOf(next));
});

choose(0);
document.body.dataset.ready = "true";
