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
