// The corrected table: the one that the audit read, with the decisions filled in.

/** Return every row's label, and the record of each that a review has dealt with. */
function reviewedRows() {
  const labels = [...data.table.labels];
  const records = new Map();
  for (const [row, cells] of Object.entries(data.table.records)) {
    const [checkedAs, earlier, round, drawnFrom, drawNumber, accepted] = cells;
    records.set(Number(row), { checkedAs, earlier, round, drawnFrom, drawNumber, accepted });
  }
  for (const row of touchedRows().filter(decisionOf)) {
    const checkedAs = isChecked(row) ? "suspect" : "";
    const earlier = records.get(row)?.earlier ?? labels[row];
    const accepted = checkedAs && labels[row] !== earlier ? labels[row] : "";
    records.set(row, { checkedAs, earlier, round: data.round, drawnFrom: "", accepted });
    labels[row] = decisionOf(row).label;
  }
  for (const check of begunSpotChecks()) {
    for (const [row, drawNumber] of answered(check)) {
      Object.assign(records.get(row), { checkedAs: "random", drawnFrom: check.drawnFrom, drawNumber });
    }
  }
  return { labels, records };
}

const firstRound = (row) => data.table.firstRounds[row] ?? 1;

function correctedCsv() {
  const { labels, records } = reviewedRows();
  const guarded = new Map(data.table.guarded);
  const spelt = (label) => guarded.get(label) ?? label;
  const quoted = (cell) => (typeof cell === "string" ? `"${cell.replaceAll('"', '""')}"` : cell);
  const heading = (name) => (/[",\r\n]/.test(name) ? quoted(name) : name);

  const header = [...data.table.columns.map(([name]) => name), ...data.table.reviewHeadings];
  const lines = labels.map((label, row) => {
    const changed = label !== data.table.labels[row];
    const cells = data.table.columns.map(([name, column]) =>
      name === "label" && changed ? spelt(label) : column[row],
    );
    const { checkedAs, earlier, round, drawnFrom, drawNumber, accepted } = records.get(row) ?? {};
    const review = [checkedAs, spelt(earlier), round, drawnFrom, drawNumber, spelt(accepted), firstRound(row)];
    return [...cells.map(quoted), ...review.map((cell) => (cell ? quoted(cell) : ""))].join(",");
  });
  const mark = data.table.byteOrderMark ? "\ufeff" : "";
  return `${mark}${[header.map(heading).join(","), ...lines].join("\r\n")}\r\n`;
}

function download() {
  readStorage();
  const link = element("a");
  link.href = URL.createObjectURL(new Blob([correctedCsv()], { type: "text/csv" }));
  link.download = fileOf(share()[0]);
  link.click();
  noteDownload();
  refresh();
  tell(`${link.download} is in your browser's folder of downloads. Help says what to run next.`);
}
