// The corrected table: the one that the audit read, with the decisions filled in.

/** Return every row's label, and the record of each that a review has dealt with. */
function reviewedRows() {
  const labels = [...data.table.labels];
  const records = new Map();
  for (const [row, cells] of Object.entries(data.table.records)) {
    const [checkedAs, earlier, round, drawnFrom, drawNumber] = cells;
    records.set(Number(row), { checkedAs, earlier, round, drawnFrom, drawNumber });
  }
  for (const row of touchedRows().filter(decisionOf)) {
    const checkedAs = isChecked(row) ? "suspect" : "";
    records.set(row, { checkedAs, earlier: labels[row], round: data.round, drawnFrom: "" });
    labels[row] = decisionOf(row).label;
  }
  for (const { drawnFrom, sample } of begunSpotChecks()) {
    for (const [row, drawNumber] of sample.slice(0, answered(sample))) {
      Object.assign(records.get(row), { checkedAs: "random", drawnFrom, drawNumber });
    }
  }
  return { labels, records };
}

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
    const record = records.get(row);
    const review = record
      ? [record.checkedAs, spelt(record.earlier), record.round, record.drawnFrom, record.drawNumber]
      : data.table.reviewHeadings.map(() => "");
    return [...cells.map(quoted), ...review.map((cell) => (cell ? quoted(cell) : ""))].join(",");
  });
  const mark = data.table.byteOrderMark ? "\ufeff" : "";
  return `${mark}${[header.map(heading).join(","), ...lines].join("\r\n")}\r\n`;
}

function download() {
  readStorage();
  const link = element("a");
  link.href = URL.createObjectURL(new Blob([correctedCsv()], { type: "text/csv" }));
  link.download = data.file;
  link.click();
  undownloaded = false;
  tell(`${data.file} is in your browser's folder of downloads. Help says what to run next.`);
}
