// What every part of the page uses.

const $ = (id) => document.getElementById(id);
const data = JSON.parse($("data").textContent);
const count = (number) => Math.round(number).toLocaleString("en");

/** The label of a row that no class fits. */
const REMOVED = "";

function element(tag, text, className) {
  const made = document.createElement(tag);
  if (text !== undefined) made.textContent = text;
  if (className) made.className = className;
  return made;
}

function nameOf(row) {
  return data.rows[row].name || `row ${row}`;
}

/** Say what has just happened, until the next thing does. */
function tell(message) {
  $("message").textContent = message;
}

/** This reviewer's part of the rows, as [from 1, of how many]. The page's address holds it. */
function share() {
  const [part, parts] = (/^#share=(\d+)of(\d+)$/.exec(location.hash) ?? []).slice(1).map(Number);
  return part >= 1 && part <= parts ? [part, parts] : [1, 1];
}

/** Take this reviewer's part of some rows. They are dealt out by number, so no row is in two. */
function myShare(list, rowOf) {
  const [part, parts] = share();
  return list.filter((each) => dealt.get(rowOf(each)) % parts === part - 1);
}

const dealt = new Map(
  [...new Set([...data.sample.map(([row]) => row), ...data.suspects.map(({ row }) => row)])].map(
    (row, place) => [row, place],
  ),
);

/** The name of the download of one part. */
function fileOf(part) {
  const [, parts] = share();
  return parts > 1 ? data.file.replace(/\.csv$/, `-${part}of${parts}.csv`) : data.file;
}
