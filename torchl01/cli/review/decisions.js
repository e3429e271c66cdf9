// The decisions, and their place in the browser's storage.
//
// Each row has an item of its own, so that no tab overwrites what another has decided. An item is
// {label, bulk, step, before}. A label of null takes a decision back. `step` is shared by the rows
// that were decided together, and `before` is the item that this one replaced, for undoing it.

const PREFIX = `torchl01 ${data.key} `;
const items = new Map();
let storageFails = false;

function readStorage() {
  if (storageFails) return; // Then only this tab has the latest decisions.
  try {
    const names = Object.keys(localStorage).filter((name) => name.startsWith(PREFIX));
    const stored = names.map((name) => [name, JSON.parse(localStorage.getItem(name))]);
    items.clear();
    for (const [name, item] of stored) items.set(name.slice(PREFIX.length), item);
  } catch {
    storageFails = true;
  }
}

function store(name, item) {
  if (item) items.set(name, item);
  else items.delete(name);
  try {
    if (item) localStorage.setItem(PREFIX + name, JSON.stringify(item));
    else localStorage.removeItem(PREFIX + name);
  } catch {
    storageFails = true;
  }
}

/** Call back when another tab has stored something. */
function watchStorage(listener) {
  let waiting;
  addEventListener("storage", ({ key }) => {
    if (key !== null && !key.startsWith(PREFIX)) return;
    clearTimeout(waiting); // A bulk acceptance sends an event for each of its rows.
    waiting = setTimeout(listener, 20);
  });
  addEventListener("focus", listener);
}

/** The item of a row that stands decided, or undefined. */
function decisionOf(row) {
  const item = items.get(String(row));
  return item?.label === null ? undefined : item;
}

function isChecked(row) {
  return decisionOf(row) !== undefined && !decisionOf(row).bulk;
}

/** Every row that has an item, on this page or on another audit of the same labels. */
function touchedRows() {
  return [...items.keys()].map(Number).filter(Number.isInteger);
}

/** Give rows their labels, as one step. `choices` are pairs of a row and a label. */
function decide(choices, bulk = false) {
  if (!items.has("family")) store("family", { family: data.family });
  const latest = touchedRows().reduce((most, row) => Math.max(most, items.get(String(row)).step), 0);
  for (const [row, label] of choices) {
    const before = items.get(String(row));
    const same = (before?.label ?? null) === label && Boolean(before?.bulk) === bulk;
    if (!same) store(String(row), { label, bulk, step: latest + 1, before });
  }
  for (const [name, item] of items) {
    if (item.sample && reached(item) > (item.reached ?? 0)) store(name, { ...item, reached: reached(item) });
  }
}

/** Take back the latest step among these rows, and return the rows that it had decided. */
function undoAmong(rows) {
  const stepOf = (row) => items.get(String(row))?.step ?? 0;
  const latest = rows.reduce((most, row) => Math.max(most, stepOf(row)), 0);
  const undone = latest ? rows.filter((row) => stepOf(row) === latest) : [];
  for (const row of undone) store(String(row), items.get(String(row)).before);
  return undone;
}

/** Note that this page's spot check has begun, so that any page records its rows as random. */
function beginSpotCheck(sample) {
  const name = `sample ${data.drawnFrom} ${sample.slice(0, 5).join(" ")}`;
  if (!items.has(name)) store(name, { drawnFrom: data.drawnFrom, sample });
}

/** How far a spot check has come without passing a row over. Only so far is it sure to be random. */
function reached({ sample, reached = 0 }) {
  const gap = sample.findIndex(([row], place) => place >= reached && !isChecked(row));
  return gap < 0 ? sample.length : gap;
}

/** The [row, draw number] pairs that a spot check has answers for. */
function answered(check) {
  return check.sample.slice(0, reached(check)).filter(([row]) => isChecked(row));
}

function begunSpotChecks() {
  return [...items.values()].filter((item) => item.sample);
}

// Downloads

function labelsDecided() {
  return Object.fromEntries(touchedRows().filter(decisionOf).map((row) => [row, decisionOf(row).label]));
}

function noteDownload() {
  store("download", { labels: labelsDecided() });
}

/** How many rows stand otherwise than in the last download. */
function undownloaded() {
  const [now, then] = [labelsDecided(), items.get("download")?.labels ?? {}];
  return Object.keys({ ...now, ...then }).filter((row) => now[row] !== then[row]).length;
}

/** The [row, label] checks on pages of earlier rounds that this page's table does not have. */
function leftBehind() {
  if (storageFails) return [];
  const names = Object.keys(localStorage).filter((name) => name.startsWith("torchl01 "));
  const read = (name) => JSON.parse(localStorage.getItem(name));
  const pages = names
    .filter((name) => name.endsWith(" family") && read(name).family === data.family)
    .map((name) => name.slice(0, -"family".length))
    .filter((prefix) => prefix !== PREFIX);
  const checks = names
    .filter((name) => / \d+$/.test(name) && pages.includes(name.replace(/\d+$/, "")))
    .map((name) => [Number(name.split(" ").pop()), read(name)])
    .filter(([row, { label, bulk }]) => label !== null && !bulk && !items.has(String(row)))
    .filter(([row]) => !data.table.records[row]?.[0]);
  return [...new Map(checks.map(([row, { label }]) => [row, label]))];
}
