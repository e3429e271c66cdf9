"use strict";

const PAGE = 120;
const MATRIX_CLASSES = 20;
const REMOVED = -1;

const $ = (id) => document.getElementById(id);
const data = JSON.parse($("data").textContent);
const count = (number) => number.toLocaleString("en");

/** From a row to the class that it was given here, or REMOVED. */
const decisions = new Map(restored());
/** For each step, the rows that it decided and what they were before. */
const steps = [];
let pair = null;
let shown = [];
let current = 0;
let unsaved = false;

function restored() {
  try {
    return JSON.parse(localStorage.getItem(data.key)) ?? [];
  } catch {
    return [];
  }
}

function remember() {
  try {
    localStorage.setItem(data.key, JSON.stringify([...decisions]));
  } catch {
    unsaved = true;
  }
}

function element(tag, text) {
  const made = document.createElement(tag);
  if (text !== undefined) made.textContent = text;
  return made;
}

// Decisions

function decide(suspects, choose) {
  steps.push(suspects.map((suspect) => [suspect, decisions.get(suspect.row)]));
  for (const suspect of suspects) record(suspect, choose(suspect));
  refresh();
}

function record(suspect, choice) {
  if (choice === undefined) decisions.delete(suspect.row);
  else decisions.set(suspect.row, choice);
}

function undo() {
  const step = steps.pop();
  if (!step) return;
  for (const [suspect, before] of step) record(suspect, before);
  refresh();
  if (shown.includes(step[0][0])) moveTo(shown.indexOf(step[0][0]));
}

function choiceOf(action, suspect) {
  return { keep: suspect.given, accept: suspect.suggested, remove: REMOVED }[action];
}

function undecided() {
  return shown.filter((suspect) => !decisions.has(suspect.row));
}

function refresh() {
  remember();
  [...$("cards").children].forEach((card, place) => paint(card, shown[place]));
  const choices = data.suspects.filter((suspect) => decisions.has(suspect.row));
  const removed = choices.filter((suspect) => decisions.get(suspect.row) === REMOVED).length;
  const kept = choices.filter((suspect) => decisions.get(suspect.row) === suspect.given).length;
  $("progress").textContent =
    `${count(choices.length)} of ${count(data.suspects.length)} decided: ` +
    `${count(choices.length - kept - removed)} changed, ${count(kept)} kept, ${count(removed)} removed`;
  $("accept-all").textContent = `Accept ${count(undecided().length)} undecided`;
  $("accept-all").disabled = !undecided().length;
}

// Cards

function filter() {
  const [wanted, state, least] = ["class", "state", "least"].map((id) => $(id).value);
  shown = data.suspects.filter(
    (suspect) =>
      (wanted === "" || suspect.given === Number(wanted)) &&
      (state === "" || decisions.has(suspect.row) === (state === "decided")) &&
      (suspect.probability ?? 1) >= Number(least) &&
      (!pair || (suspect.given === pair[0] && suspect.suggested === pair[1])),
  );
  $("pair").hidden = !pair;
  if (pair) {
    const [given, suggested] = pair.map((index) => data.classes[index]);
    $("pair").firstElementChild.textContent = `Given ${given}, suggested ${suggested}.`;
  }
  for (const cell of $("matrix").querySelectorAll("button")) {
    cell.setAttribute("aria-pressed", cell.dataset.pair === String(pair));
  }
  $("none").hidden = shown.length > 0;
  $("cards").replaceChildren();
  showMore();
  mark(0);
  refresh();
  scrollTo(0, 0);
}

function showMore() {
  const start = $("cards").children.length;
  $("cards").append(...shown.slice(start, start + PAGE).map((each, n) => newCard(each, start + n)));
  $("more").hidden = start + PAGE >= shown.length;
}

function newCard(suspect, place) {
  const card = $("card").content.firstElementChild.cloneNode(true);
  const part = (selector) => card.querySelector(selector);
  if (suspect.picture) part("img").src = suspect.picture;
  else part("img").remove();
  if (suspect.text) part(".text").textContent = suspect.text;
  else part(".text").remove();
  part(".name bdi").textContent = suspect.name;
  if (suspect.probability !== null) {
    part(".chance").textContent = `${Math.min(Math.round(100 * suspect.probability), 99)}% wrong`;
  }
  part("[data-action=keep] bdi").textContent = data.classes[suspect.given];
  part("[data-action=accept] bdi").textContent = data.classes[suspect.suggested];

  card.addEventListener("focusin", () => mark(place));
  for (const button of card.querySelectorAll("button")) {
    button.addEventListener("click", () => {
      const choice = choiceOf(button.dataset.action, suspect);
      mark(place);
      decide([suspect], () => (decisions.get(suspect.row) === choice ? undefined : choice));
    });
  }
  const select = part("select");
  for (const event of ["focus", "pointerdown"]) select.addEventListener(event, () => fill(select));
  // By key, each class on the way is a change, so the choice counts once the list is left.
  const commit = () => {
    const choice = select.value === "" ? undefined : Number(select.value);
    if (select.dataset.changed) decide([suspect], () => choice);
    delete select.dataset.changed;
  };
  select.addEventListener("blur", commit);
  whenChanged(select, (byKey) => {
    select.dataset.changed = "yes";
    if (byKey) return;
    commit();
    card.focus();
    paint(card, suspect);
  });
  paint(card, suspect);
  return card;
}

function whenChanged(select, listener) {
  select.addEventListener("keydown", () => (select.dataset.keyed = "yes"));
  select.addEventListener("pointerdown", () => delete select.dataset.keyed);
  select.addEventListener("change", () => listener(Boolean(select.dataset.keyed)));
}

/** Only when it is needed: a thousand classes on every card would be slow. */
function fill(select) {
  if (select.length === 1) data.classes.forEach((name, index) => select.add(new Option(name, index)));
}

function paint(card, suspect) {
  const choice = decisions.get(suspect.row);
  const select = card.querySelector("select");
  const other = ![undefined, REMOVED, suspect.given, suspect.suggested].includes(choice);
  for (const button of card.querySelectorAll("button")) {
    button.setAttribute("aria-pressed", choice === choiceOf(button.dataset.action, suspect));
  }
  if (other) fill(select);
  if (select !== document.activeElement) select.value = other ? choice : "";
  select.classList.toggle("chosen", other);
  card.classList.toggle("removed", choice === REMOVED);
}

function mark(place) {
  $("cards").children[current]?.classList.remove("current");
  current = place;
  $("cards").children[current]?.classList.add("current");
}

function moveTo(place) {
  if (place < 0 || place >= shown.length) place = current;
  while (place >= $("cards").children.length && !$("more").hidden) showMore();
  $("cards").children[place]?.focus({ preventScroll: true });
  $("cards").children[place]?.scrollIntoView({ block: "nearest" });
}

function onKey(event) {
  if (event.ctrlKey || event.metaKey || event.altKey) return;
  if (event.target.tagName === "SELECT") {
    if (event.target.closest("article") && ["Enter", "Escape"].includes(event.key)) {
      event.preventDefault();
      if (event.key === "Escape") delete event.target.dataset.changed;
      moveTo(current + (event.key === "Enter"));
      refresh();
    }
    return;
  }
  const key = event.key.toLowerCase();
  const across = getComputedStyle($("cards")).gridTemplateColumns.split(" ").length;
  const move = { arrowleft: -1, arrowright: 1, arrowup: -across, arrowdown: across }[key];
  const action = { a: "accept", k: "keep", r: "remove", delete: "remove" }[key];
  if (key === "u") undo();
  else if (!shown.length) return;
  else if (move) moveTo(current + move);
  else if (key === "c") {
    $("cards").children[current].querySelector("select").focus();
  } else if (action) {
    decide([shown[current]], (suspect) => choiceOf(action, suspect));
    moveTo(current + 1);
  } else return;
  event.preventDefault();
}

// The matrix

function drawMatrix() {
  const cells = new Map();
  const involved = data.classes.map(() => 0);
  for (const { given, suggested } of data.suspects) {
    cells.set(`${given},${suggested}`, (cells.get(`${given},${suggested}`) ?? 0) + 1);
    involved[given] += 1;
    involved[suggested] += 1;
  }
  const classes = [...data.classes.keys()]
    .sort((a, b) => involved[b] - involved[a])
    .slice(0, MATRIX_CLASSES)
    .sort((a, b) => a - b);
  if (classes.length < data.classes.length) {
    $("matrix-note").append(` These are the ${classes.length} classes with the most suspects.`);
  }
  const heading = (index) => {
    const cell = element("th");
    cell.title = data.classes[index];
    const letters = [...data.classes[index]];
    if (letters.length > 14) letters.splice(5, letters.length - 13, "…");
    cell.append(element("bdi", letters.join("")));
    return cell;
  };
  $("matrix").createTHead().insertRow().append(element("th"), ...classes.map(heading));
  const body = $("matrix").createTBody();
  const most = Math.max(...cells.values());
  for (const given of classes) {
    const row = body.insertRow();
    row.append(heading(given));
    for (const suggested of classes) {
      const [cell, key] = [row.insertCell(), `${given},${suggested}`];
      if (!cells.has(key)) continue;
      const button = cell.appendChild(element("button", cells.get(key)));
      button.dataset.pair = key;
      button.title = `given ${data.classes[given]}, suggested ${data.classes[suggested]}`;
      button.style.background = `rgb(31 98 200 / ${0.08 + (0.5 * cells.get(key)) / most})`;
      button.addEventListener("click", () => {
        pair = key === String(pair) ? null : [given, suggested];
        $("class").value = "";
        filter();
      });
    }
  }
}

// The download

function correctedTable() {
  const columns = { ...data.table.columns, label: [...data.table.columns.label] };
  for (const { row } of data.suspects) {
    if (decisions.has(row)) columns.label[row] = data.table.classes[decisions.get(row)] ?? "";
  }
  const quoted = (cell) => (typeof cell === "string" ? `"${cell.replaceAll('"', '""')}"` : cell);
  const lines = columns.label.map((_, row) => Object.values(columns).map((each) => quoted(each[row])));
  return `\ufeff${[Object.keys(columns), ...lines].map((cells) => cells.join(",")).join("\r\n")}\r\n`;
}

function download() {
  const link = element("a");
  link.href = URL.createObjectURL(new Blob([correctedTable()], { type: "text/csv" }));
  link.download = data.file;
  link.click();
  unsaved = false;
}

function start() {
  const listed = data.found > data.suspects.length ? `the worst ${count(data.suspects.length)} of ` : "";
  document.title = `Review ${data.title}`;
  $("title").textContent = `${data.title}: ${listed}${count(data.found)} suspects in ${count(data.total)}`;
  $("then").textContent = data.then;
  $("then").hidden = !data.then;
  $("download").textContent = `Download ${data.file}`;
  $("least-label").hidden = data.suspects.some((suspect) => suspect.probability === null);
  $("cards").classList.toggle("texts", data.suspects.some((each) => each.text && !each.picture));
  const sizes = data.classes.map(() => 0);
  for (const suspect of data.suspects) sizes[suspect.given] += 1;
  data.classes.forEach((name, index) => $("class").add(new Option(`${name} (${sizes[index]})`, index)));

  const showAllPairs = () => {
    pair = null;
    filter();
  };
  $("class").addEventListener("change", showAllPairs);
  $("pair").lastElementChild.addEventListener("click", showAllPairs);
  for (const id of ["state", "least"]) $(id).addEventListener("change", filter);
  for (const select of document.querySelectorAll("header select")) {
    whenChanged(select, (byKey) => byKey || select.blur()); // The keys go back to the cards.
  }
  $("accept-all").addEventListener("click", () => decide(undecided(), (each) => each.suggested));
  $("download").addEventListener("click", download);
  $("more").addEventListener("click", showMore);
  new IntersectionObserver(([end]) => end.isIntersecting && showMore()).observe($("more"));
  document.addEventListener("keydown", onKey);
  addEventListener("beforeunload", (event) => unsaved && decisions.size && event.preventDefault());
  drawMatrix();
  filter();
}

start();
