// The cards, and which of them the keys act on.
//
// An entry is a suspect, or a row of the spot check, which has no `suggested` class.

const CARDS_AT_ONCE = 60;
const MAX_DRAWN = 5 * CARDS_AT_ONCE;
/** So much of a tall picture's or text's height is enough for it to count as seen. */
const SEEN_PIXELS = 150;

let entries = [];
/** The place of the card that the keys act on; null once the list is finished. */
let current = null;
/** The place of the first card that is drawn. Thousands at once would slow every key. */
let firstDrawn = 0;

const cardAt = (place) => (place === null ? undefined : $("cards").children[place - firstDrawn]);
const drawnPlaces = () => [...$("cards").children].map((_, offset) => firstDrawn + offset);
const inSpotCheck = () => document.body.classList.contains("spot-check");

function showEntries(list) {
  entries = list;
  current = null;
  drawFrom(0);
}

function drawFrom(place) {
  firstDrawn = place;
  $("cards").replaceChildren();
  $("earlier").hidden = inSpotCheck() || !firstDrawn;
  showMore();
}

function showMore() {
  const start = firstDrawn + $("cards").children.length;
  const added = entries.slice(start, start + CARDS_AT_ONCE);
  $("cards").append(...added.map((entry, offset) => newCard(entry, start + offset)));
  $("more").hidden = inSpotCheck() || start + added.length >= entries.length;
}

function newCard(entry, place) {
  const card = $("card").content.firstElementChild.cloneNode(true);
  const part = (selector) => card.querySelector(selector);
  const { picture, text } = data.rows[entry.row];
  card.dataset.row = entry.row;
  if (picture) part(".picture").append(pictureOf(entry.row));
  else part(".picture").remove();
  if (text) part(".text").textContent = text;
  else part(".text").remove();
  part(".answers").textContent = describeAnswers(data.answers[entry.row] ?? []);
  part(".answers").hidden = !data.answers[entry.row];
  part(".name bdi").textContent = nameOf(entry.row);
  if (typeof entry.probability === "number") {
    const percent = Math.min(Math.floor(100 * entry.probability), 99);
    part(".chance").textContent = `doubt ${percent}%`;
  }
  for (const [action, index] of [["keep", entry.given], ["accept", entry.suggested]]) {
    const button = part(`[data-action=${action}]`);
    if (index === undefined) button.remove();
    else {
      button.querySelector("bdi").textContent = data.classes[index];
      button.after(typicalOf(index));
    }
  }
  card.addEventListener("focusin", ({ target }) => target.tagName === "BUTTON" || mark(place));
  card.addEventListener("click", (event) => {
    // Among the suspects, a first click may have scrolled another card under the mouse.
    if (event.detail > 1 && !inSpotCheck()) return;
    mark(place);
    const [button, image] = ["button", "img"].map((tag) => event.target.closest(tag));
    if (image) enlarge(Number(image.dataset.row));
    else if (button) act(button.dataset.action);
  });
  paint(card, entry);
  return card;
}

/** Who said what: a line for each label, the commonest first. */
function describeAnswers(answers) {
  const labels = [...new Set(answers.map(([, label]) => label))];
  return labels
    .map((label) => [label, answers.filter((each) => each[1] === label).map(([name]) => name)])
    .sort((a, b) => b[1].length - a[1].length)
    .map(([label, names]) => `${label}: ${names.join(", ")}`)
    .join("\n");
}

function pictureOf(row) {
  const image = element("img");
  Object.assign(image, { loading: "lazy", alt: nameOf(row), src: data.rows[row].picture });
  image.dataset.row = row;
  return image;
}

function typicalOf(index) {
  const list = element("ul", undefined, "typical");
  list.setAttribute("aria-label", `Typical of ${data.classes[index]}`);
  for (const row of data.typical[index] ?? []) {
    const { picture, text, name } = data.rows[row];
    if (!(picture || text || name)) continue;
    const item = list.appendChild(element("li", picture ? undefined : text || name));
    item.title = `Typical of ${data.classes[index]}: ${picture ? name : text || name}`;
    item.dir = "auto";
    if (picture) item.append(pictureOf(row));
  }
  return list;
}

function paint(card, entry) {
  const decision = decisionOf(entry.row);
  // In the spot check, a label that was accepted in bulk would give the suggestion away.
  const label = decision?.bulk && inSpotCheck() ? undefined : decision?.label;
  const chosen = label === undefined ? undefined : actionFor(label, entry);
  for (const button of card.querySelectorAll(".choice")) {
    button.setAttribute("aria-pressed", button.dataset.action === chosen);
  }
  const other = card.querySelector("[data-action=correct]");
  other.textContent = chosen === "correct" ? `Corrected to ${label}` : "Another class…";
  card.querySelector("[data-action=clear]").disabled = label === undefined;
  card.querySelector(".unchecked").hidden = !(label !== undefined && decision.bulk);
  card.classList.toggle("removed", chosen === "remove");
}

function actionFor(label, entry) {
  if (label === REMOVED) return "remove";
  if (label === data.classes[entry.given]) return "keep";
  return label === data.classes[entry.suggested] ? "accept" : "correct";
}

function paintAll() {
  for (const place of drawnPlaces()) paint(cardAt(place), entries[place]);
}

// The current card

/** Only its buttons are stops for the tab key. */
function mark(place) {
  for (const [each, isCurrent] of [[current, false], [place, true]]) {
    const card = cardAt(each);
    card?.classList.toggle("current", isCurrent);
    for (const button of card?.querySelectorAll("button") ?? []) button.tabIndex = isCurrent ? 0 : -1;
  }
  current = place;
}

function moveTo(place, { focus = true } = {}) {
  if (place < firstDrawn || place >= firstDrawn + MAX_DRAWN) {
    drawFrom(Math.max(Math.floor(place / CARDS_AT_ONCE) - 1, 0) * CARDS_AT_ONCE);
  }
  while (!cardAt(place)) showMore();
  mark(place);
  if (focus) cardAt(place).focus({ preventScroll: true });
  cardAt(place).scrollIntoView({ block: "nearest" });
  if (!inView(cardAt(place))) cardAt(place).scrollIntoView({ block: "start" });
}

function isOpen(entry) {
  return inSpotCheck() ? !isChecked(entry.row) : !decisionOf(entry.row);
}

/** Return the place of the first undecided card from `start` on, or null. */
function nextOpen(start) {
  const place = entries.findIndex((entry, each) => each >= start && isOpen(entry));
  return place < 0 ? null : place;
}

/** Whether what is to be judged can be seen. A card's buttons alone are not enough. */
function inView(card) {
  const { top, bottom, height } = card.querySelector(".picture, .text, .name").getBoundingClientRect();
  const seen = Math.min(bottom, innerHeight) - Math.max(top, $("bar").getBoundingClientRect().bottom);
  return height > 0 && seen >= Math.min(height / 2, SEEN_PIXELS);
}

/** If the current card has been scrolled away, take the first undecided one in view. */
function followScroll() {
  if (current === null || inSpotCheck() || inView(cardAt(current))) return;
  const place = drawnPlaces().find((each) => isOpen(entries[each]) && inView(cardAt(each)));
  if (place !== undefined) mark(place);
}
