// The search for a class, the larger picture, and the confusions.

const MAX_LISTED = 200;
/** With more classes or longer names, the confusions are a list and not a matrix. */
const MATRIX_CLASSES = 20;
const MATRIX_LETTERS = 30;

/** The letters that are no plain letter with an accent, but are typed as one. */
const PLAIN_LETTERS = { ł: "l", ø: "o", đ: "d", ð: "d", ħ: "h", æ: "ae", œ: "oe", þ: "th" };

function folded(text) {
  const plain = text.toUpperCase().toLowerCase().normalize("NFKD").replace(/\p{M}/gu, "");
  return plain.replace(/./gu, (letter) => PLAIN_LETTERS[letter] ?? letter);
}

/** Let the user pick one of some {name, note} by any words in its name, and pass on its place. */
function search(title, options, picked) {
  let matches = [];
  let active = 0;
  const highlight = (place) => {
    active = Math.min(Math.max(place, -1), matches.length - 1);
    [...$("matches").children].forEach((item, each) => item.setAttribute("aria-selected", each === active));
    $("matches").children[active]?.scrollIntoView({ block: "nearest" });
  };
  const pick = (place) => {
    if (matches[place] === undefined) return;
    $("search").close();
    picked(matches[place]);
  };
  const list = () => {
    const query = folded($("query").value).trim();
    const names = options.map(({ name }) => folded(name));
    const merit = (each) => (names[each] === query) + names[each].startsWith(query);
    matches = [...options.keys()]
      .filter((each) => query.split(/\s+/).every((word) => names[each].includes(word)))
      .sort((a, b) => merit(b) - merit(a))
      .slice(0, MAX_LISTED);
    $("matches").replaceChildren(
      ...matches.map((each, place) => {
        const item = element("li");
        item.append(element("bdi", options[each].name), element("small", options[each].note));
        item.setAttribute("role", "option");
        item.onclick = () => pick(place);
        return item;
      }),
    );
    $("no-match").hidden = matches.length > 0;
    highlight(query ? 0 : -1); // Enter alone would pick a class that nobody chose.
  };
  $("search-title").textContent = title;
  $("query").value = "";
  $("query").oninput = list;
  $("query").onkeydown = (event) => {
    if (event.isComposing) return;
    if (event.key === "Enter") pick(active);
    else if (event.key === "ArrowDown") highlight(active + 1);
    else if (event.key === "ArrowUp") highlight(active - 1);
    else return;
    event.preventDefault();
    event.stopPropagation();
  };
  $("search").showModal();
  list();
}

/** Show a whole text; or the page's own copy of a picture at once, and the file itself if that is still in its place. */
function enlarge(row) {
  const { picture, original, text } = data.rows[row];
  if (!picture && !text) return;
  const shown = picture ? pictureOf(row) : Object.assign(element("p", text), { dir: "auto", tabIndex: 0 });
  $("large").replaceChildren(shown);
  $("large-name").textContent = nameOf(row);
  $("zoom").showModal();
  shown.focus(); // The arrows then scroll a long text.
  if (!original) return;
  const file = new Image();
  file.onload = () => (shown.src = original);
  file.src = original;
}

/** Count these suspects by their pair of classes, and pass on the pair that is clicked. */
function showConfusions(suspects, picked) {
  const pairs = new Map();
  for (const { given, suggested } of suspects) {
    const key = `${given},${suggested}`;
    pairs.set(key, { given, suggested, size: (pairs.get(key)?.size ?? 0) + 1 });
  }
  const commonest = [...pairs.values()].sort((a, b) => b.size - a.size);
  const addCell = (row, pair) => {
    const cell = row.insertCell();
    if (!pair) return;
    const button = cell.appendChild(element("button", pair.size));
    button.title = `given ${data.classes[pair.given]}, suggested ${data.classes[pair.suggested]}`;
    button.style.background = `rgb(31 98 200 / ${0.08 + (0.5 * pair.size) / commonest[0].size})`;
    button.onclick = () => {
      $("confusions").close();
      picked(pair.given, pair.suggested);
    };
  };
  const heading = (index) => {
    const cell = element("th");
    cell.append(element("bdi", data.classes[index]));
    return cell;
  };

  const [table, classes] = [$("matrix"), [...data.classes.keys()]];
  const asList =
    classes.length > MATRIX_CLASSES || data.classes.some((name) => name.length > MATRIX_LETTERS);
  table.replaceChildren();
  table.className = asList ? "list" : "grid";
  const body = table.createTBody();
  if (asList) {
    $("matrix-note").textContent = "The commonest pairs of a given label and a suggested one.";
    for (const pair of commonest.slice(0, MAX_LISTED)) {
      const row = body.insertRow();
      addCell(row, pair);
      row.append(heading(pair.given), element("th", "→"), heading(pair.suggested));
    }
  } else {
    $("matrix-note").textContent = "Rows are given labels, and columns suggested ones.";
    table.createTHead().insertRow().append(element("th"), ...classes.map(heading));
    for (const given of classes) {
      const row = body.insertRow();
      row.append(heading(given));
      for (const suggested of classes) addCell(row, pairs.get(`${given},${suggested}`));
    }
  }
  $("confusions").showModal();
}
