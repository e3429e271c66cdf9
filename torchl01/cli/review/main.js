// The two lists, the actions on them, and the keys.

const MAX_REVIEWERS = 5;
const mySample = () => myShare(data.sample, ([row]) => row);
const mySuspects = () => myShare(data.suspects, ({ row }) => row);
const sampled = () =>
  mySample().map(([row]) => ({ row, given: data.classes.indexOf(data.table.labels[row]) }));
const ownRows = [...dealt.keys()];
/** The classes that the suspects are narrowed to; undefined for any. */
let only = {};

// The lists

/** The suspects that pass the filters other than those of class. */
function filteredSuspects() {
  const [state, least] = [$("state").value, Number($("least").value)];
  return mySuspects().filter(
    ({ row, probability }) =>
      (state === "" || Boolean(decisionOf(row)) === (state === "decided")) &&
      (probability ?? 1) >= least,
  );
}

function showList(spotCheck, { focus = true } = {}) {
  document.body.classList.toggle("spot-check", spotCheck);
  $("suspects-tab").setAttribute("aria-pressed", !spotCheck);
  $("spot-tab").setAttribute("aria-pressed", spotCheck);
  const wanted = ({ given, suggested }) =>
    (only.given ?? given) === given && (only.suggested ?? suggested) === suggested;
  showEntries(spotCheck ? sampled() : filteredSuspects().filter(wanted));
  const [given, suggested] = [only.given, only.suggested].map((index) => data.classes[index]);
  $("class").textContent =
    given === undefined ? "All classes" : suggested === undefined ? given : `${given} → ${suggested}`;
  $("none").hidden = entries.length > 0;
  scrollTo(0, 0);
  goOnFrom(0, { focus });
}

function showAllSuspects() {
  only = {};
  [$("state").value, $("least").value] = ["", "0"];
  showList(false);
}

/** Name the download and the commands after the share that is shown, and begin with what helps most. */
function showShare() {
  const [part, parts] = share();
  const all = Array.from({ length: parts }, (_, each) => `--labels ${fileOf(each + 1)}`).join(" ");
  $("share").value = parts > 1 ? `share=${part}of${parts}` : "";
  for (const name of document.querySelectorAll(".file")) name.textContent = fileOf(part);
  $("then").textContent = data.commands.fit?.replace(`--labels ${data.file}`, all);
  $("again").textContent = data.commands.audit?.replace(`--labels ${data.file}`, all);
  const choseSuspects = touchedRows().length > 0 && !begunSpotChecks().length;
  showList(data.leadsWithSample && !choseSuspects && mySample().some(([row]) => !isChecked(row)));
}

function narrow(given, suggested) {
  only = { given, suggested };
  showList(false);
}

/** Go to the next undecided card, so that no key overwrites a decision unasked. */
function goOnFrom(start, options) {
  const place = nextOpen(inSpotCheck() ? 0 : start);
  if (place === null) mark(null);
  else if (place === 0 && start === 0 && cardAt(0)) mark(0); // Leave the introduction in view.
  else moveTo(place, options);
  refresh();
}

function likelyErrors() {
  const isLikely = (entry) => entry.probability >= data.settings.likely && !decisionOf(entry.row);
  return inSpotCheck() ? [] : entries.filter(isLikely);
}

function acceptedInBulk() {
  return ownRows.filter((row) => decisionOf(row)?.bulk);
}

function refresh() {
  paintAll();
  $("progress").textContent = describeProgress();
  $("estimate").textContent = describeEstimate();
  $("storage").hidden = !storageFails;
  $("accept-all").textContent = `Accept ${count(likelyErrors().length)} likely errors…`;
  $("accept-all").disabled = !likelyErrors().length;
  $("undo-all").textContent = `Take back ${count(acceptedInBulk().length)} accepted in bulk`;
  $("undo-all").hidden = !acceptedInBulk().length;
  $("finished").hidden = current !== null || !entries.length;
  $("finished").textContent = describeFinish();
}

function openSuspects() {
  return mySuspects().filter(({ row }) => !decisionOf(row)).length;
}

function describeFinish() {
  const skipped = entries.filter(isOpen).length;
  if (skipped) return `Finished, but for ${count(skipped)} that you passed over. Press → to go to them.`;
  if (openSuspects()) {
    return `Finished this list, and ${count(openSuspects())} other suspects are left. Press → to go to them.`;
  }
  return `Finished. Download ${fileOf(share()[0])}, or press ← to look back.`;
}

function showLeftBehind() {
  const behind = leftBehind();
  $("left-behind").hidden = !behind.length;
  $("left-behind").firstChild.textContent =
    `${count(behind.length)} decisions on another page of these rows are not in the table that ` +
    "this audit read. They may have come after its download.";
}

function takeOver() {
  readStorage();
  decide(leftBehind());
  showLeftBehind();
  goOnFrom(0);
}

function describeProgress() {
  const waiting = items.has("download") && undownloaded() ? `; ${count(undownloaded())} not downloaded` : "";
  if (inSpotCheck()) {
    const check = begunSpotChecks().find(({ sample }) => String(sample) === String(mySample()));
    return `${count(check ? answered(check).length : 0)} of ${count(entries.length)} random rows checked${waiting}`;
  }
  const actions = mySuspects()
    .filter(({ row }) => decisionOf(row))
    .map((suspect) => actionFor(decisionOf(suspect.row).label, suspect));
  const [kept, removed] = ["keep", "remove"].map((one) => actions.filter((a) => a === one).length);
  const elsewhere = touchedRows().filter((row) => decisionOf(row)).length - actions.length;
  return (
    `${count(actions.length)} of ${count(mySuspects().length)} decided: ` +
    `${count(actions.length - kept - removed)} changed, ${count(kept)} kept, ${count(removed)} removed` +
    (elsewhere ? `; and ${count(elsewhere)} other rows` : "") +
    waiting
  );
}

// Actions

/** Act on the current card. */
function act(action) {
  const place = current;
  const entry = entries[place];
  const choose = (label) => {
    if (label === undefined) return;
    readStorage();
    if (inSpotCheck()) beginSpotCheck(mySample());
    decide([[entry.row, label]]);
    tell("");
    if (label === null) refresh();
    else goOnFrom(place + 1);
  };
  if (action === "correct") {
    const options = data.classes.map((name, index) => ({ name, note: index === entry.given ? "given" : "" }));
    search(`The class of ${nameOf(entry.row)}`, options, (index) => choose(data.classes[index]));
  } else if (action === "enlarge") enlarge(entry.row);
  else {
    const [keep, accept] = [entry.given, entry.suggested].map((index) => data.classes[index]);
    choose({ keep, accept, remove: REMOVED, clear: null }[action]);
  }
}

/** Undo the latest step of this page, and show where it was. */
function undo() {
  readStorage();
  const undone = undoAmong(ownRows);
  if (!undone.length) return tell("There is nothing to undo.");
  const [row] = undone;
  const placeOf = (list) => list.findIndex((entry) => entry.row === row);
  if (placeOf(entries) < 0 || (inSpotCheck() && placeOf(entries) > (nextOpen(0) ?? entries.length))) {
    showAllSuspects();
    if (placeOf(entries) < 0) showList(true);
  }
  if (placeOf(entries) >= 0) moveTo(placeOf(entries));
  refresh();
  tell(`Undid ${undone.length > 1 ? `a step of ${count(undone.length)} rows` : nameOf(row)}.`);
}

function askToAcceptAll() {
  readStorage();
  const accepted = likelyErrors();
  $("confirm-title").textContent = `Change ${count(accepted.length)} labels without looking at them?`;
  $("confirm-yes").onclick = () => {
    $("confirm").close();
    readStorage();
    const open = accepted.filter(({ row }) => !decisionOf(row));
    decide(open.map(({ row, suggested }) => [row, data.classes[suggested]]), true);
    tell(`Accepted ${count(open.length)} suggestions. U takes them back.`);
    goOnFrom(0);
  };
  $("confirm").showModal();
}

function takeBackAll() {
  readStorage();
  const rows = acceptedInBulk();
  decide(rows.map((row) => [row, null]));
  tell(`Took back ${count(rows.length)} suggestions.`);
  goOnFrom(0);
}

function chooseClass() {
  const suspects = filteredSuspects();
  const sizes = data.classes.map(() => 0);
  for (const { given } of suspects) sizes[given] += 1;
  const options = data.classes.map((name, index) => ({ name, note: count(sizes[index]) }));
  options.unshift({ name: "All classes", note: count(suspects.length) });
  search("Show suspects that are labelled", options, (place) => narrow(place ? place - 1 : undefined));
}

function move(step) {
  if (current === null && step > 0 && nextOpen(0) === null && openSuspects()) return showAllSuspects();
  // The spot check goes no further than its first open row, since a gap would bias it.
  const last = inSpotCheck() ? (nextOpen(0) ?? entries.length - 1) : entries.length - 1;
  const place = current === null ? (step < 0 ? last : nextOpen(0)) : current + step;
  if (place !== null && place >= 0 && place <= last) moveTo(place);
  refresh();
}

// Keys

const CARD_KEYS = { a: "accept", k: "keep", c: "correct", r: "remove", delete: "remove", z: "enlarge" };
const PAGE_KEYS = {
  u: undo,
  d: download,
  f: chooseClass,
  m: () => showConfusions(filteredSuspects(), narrow),
  s: () => showList(mySample().length > 0 && !inSpotCheck()),
  "?": () => $("help").showModal(),
};

function onKey(event) {
  if (event.ctrlKey || event.metaKey || event.altKey || document.querySelector("dialog[open]")) return;
  const key = event.key.toLowerCase();
  const across = inSpotCheck() ? 1 : getComputedStyle($("cards")).gridTemplateColumns.split(" ").length;
  const step = { arrowleft: -1, arrowright: 1, arrowup: -across, arrowdown: across }[key];
  const options = [...(event.target.options ?? [])];
  if (options.length && (step || options.some(({ text }) => text.startsWith(key)))) return; // The menu's.
  const { scrollHeight, clientHeight, classList } = event.target;
  if (key.match(/arrow(up|down)/) && classList.contains("text") && scrollHeight > clientHeight) return;
  if (!step && !Object.hasOwn(CARD_KEYS, key) && !Object.hasOwn(PAGE_KEYS, key)) return;
  event.preventDefault();
  followScroll();
  if (step) move(step);
  else if (event.repeat) return; // A key that is held down would decide rows unseen.
  else if (PAGE_KEYS[key]) PAGE_KEYS[key]();
  else if (current === null) return;
  else if (inView(cardAt(current))) act(CARD_KEYS[key]);
  else moveTo(current);
}

function start() {
  const listed = data.found > data.suspects.length ? `the worst ${count(data.suspects.length)} of ` : "";
  document.title = `Review ${data.title}`;
  $("title").textContent = `${data.title}: ${listed}${count(data.found)} suspects in ${count(data.total)}`;
  $("advice").textContent = data.advice;
  for (let parts = 2; parts <= MAX_REVIEWERS; parts++) {
    for (let part = 1; part <= parts; part++) {
      $("share").add(new Option(`share ${part} of ${parts}`, `share=${part}of${parts}`));
    }
  }
  $("share").onchange = () => (location.hash = $("share").value);
  addEventListener("hashchange", showShare);
  $("commands").hidden = !data.commands.fit;
  $("likely").value = data.settings.likely;
  $("likely").textContent = `${100 * data.settings.likely}% or more: likely errors`;
  $("spot-tab").hidden = !data.sample.length;
  const ranked = data.suspects.every(({ probability }) => probability !== null);
  $("least-label").hidden = $("accept-all").hidden = !ranked;
  $("cards").classList.toggle("pictures", Object.values(data.rows).some(({ picture }) => picture));

  const clicks = {
    "suspects-tab": () => showList(false),
    "spot-tab": () => showList(true),
    class: chooseClass,
    "show-matrix": PAGE_KEYS.m,
    "show-help": PAGE_KEYS["?"],
    "accept-all": askToAcceptAll,
    "undo-all": takeBackAll,
    back: () => move(-1),
    forward: () => move(1),
    earlier: () => moveTo(firstDrawn - 1),
    more: showMore,
    "take-over": takeOver,
    undo,
    download,
  };
  for (const [id, listener] of Object.entries(clicks)) $(id).onclick = listener;
  for (const id of ["state", "least"]) $(id).onchange = () => showList(false, { focus: false });
  for (const menu of document.querySelectorAll("select")) {
    // After a choice by mouse, the next letter is meant for a card.
    menu.onpointerdown = () => menu.addEventListener("change", () => menu.blur(), { once: true });
  }
  for (const dialog of document.querySelectorAll("dialog")) {
    dialog.addEventListener("click", ({ target, detail }) => {
      if (detail < 2 && (target === dialog || target.closest(".close"))) dialog.close();
    });
  }
  new IntersectionObserver(([end]) => end.isIntersecting && showMore()).observe($("more"));
  new ResizeObserver(() => {
    document.documentElement.style.scrollPaddingTop = `${$("bar").offsetHeight + 8}px`;
  }).observe($("bar"));
  document.addEventListener("keydown", onKey);
  addEventListener("scroll", followScroll, { passive: true });
  addEventListener("beforeunload", (event) => storageFails && undownloaded() && event.preventDefault());
  watchStorage(() => {
    readStorage();
    const wasOpen = cardAt(current)?.querySelector("[aria-pressed=true]") === null;
    // Another tab may have decided the card that the next key would act on.
    if (wasOpen && !isOpen(entries[current])) goOnFrom(current);
    else refresh();
  });
  history.scrollRestoration = "manual";
  readStorage();
  showLeftBehind();
  showShare();
}

start();
