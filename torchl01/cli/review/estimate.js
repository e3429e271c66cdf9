// The wrong labels that are left. This repeats cli/spot_checks.py and audit/spot_check.py, which
// give the reasons.

function wilsonInterval(share, rows) {
  const pull = data.settings.z ** 2 / rows;
  return [-1, 1].map((side) => {
    const moved = Math.min(Math.max(share + side / (2 * rows), 0), 1);
    const halfWidth = Math.sqrt(pull * moved * (1 - moved) + pull ** 2 / 4);
    return (moved + pull / 2 + side * halfWidth) / (1 + pull);
  });
}

/** Return the estimate, and the low and high ends of its interval. */
function countWrong(wrong, total, spread) {
  const found = wrong.filter(Boolean).length;
  if (wrong.length >= total) return [found, found, found];
  const share = found / wrong.length;
  let varianceRatio = 1 - wrong.length / total;
  if (spread) {
    const changes = wrong.filter((each, place) => place && each !== wrong[place - 1]).length;
    const byChance = 2 * wrong.length * share * (1 - share);
    const prior = data.settings.priorChanges;
    varianceRatio *= Math.min((changes + prior) / (byChance + prior), 1);
  }
  const [low, high] = wilsonInterval(share, wrong.length / varianceRatio);
  const most = total - (wrong.length - found);
  return [share * total, Math.max(low * total, found), Math.min(high * total, most)];
}

/** Return the round and the rows of the spot check that counts for this page's split. */
function latestSpotCheck(records, usable) {
  const rounds = new Map();
  for (const [row, { checkedAs, drawnFrom, round }] of records) {
    if (checkedAs !== "random" || drawnFrom !== data.drawnFrom || !usable(row)) continue;
    if (firstRound(row) > round) continue;
    rounds.set(round, [...(rounds.get(round) ?? []), row]);
  }
  const size = ([, sample]) => Math.min(sample.length, data.settings.enoughRows);
  return [...rounds].sort((a, b) => size(b) - size(a) || b[0] - a[0])[0] ?? [0, []];
}

/** Return null if too few random rows have been checked. */
function wrongLeft() {
  const { labels, records } = reviewedRows();
  const unusable = new Set(data.table.unusable);
  const [round, sample] = latestSpotCheck(records, (row) => !unusable.has(row));
  if (sample.length < data.settings.minRows) return null;

  const checked = (row) => Boolean(records.get(row)?.checkedAs);
  const shown = (row) => records.get(row).accepted || records.get(row).earlier;
  const wasWrong = (row) => checked(row) && shown(row) !== labels[row];
  const since = (row) => records.get(row)?.round >= round;
  const inside = (row) =>
    !unusable.has(row) && (!data.table.splits || data.table.splits[row] === data.drawnFrom);
  const population = [...labels.keys()].filter(
    (row) => inside(row) && firstRound(row) <= round && (since(row) || (labels[row] && !checked(row))),
  );
  sample.sort((a, b) => records.get(a).drawNumber - records.get(b).drawNumber);
  const isWhole = sample.every((row, place) => records.get(row).drawNumber === place + 1);

  const [wrong, low, high] = countWrong(sample.map(wasWrong), population.length, isWhole);
  const found = population.filter(wasWrong).length;
  const unchecked = population.filter((row) => !checked(row));
  const unseen = wilsonInterval(0, sample.length)[1] * unchecked.length;
  const left = (number, least) => Math.min(Math.max(number - found, least), unchecked.length);
  return {
    wrong: left(wrong, 0),
    low: left(low, 0),
    high: left(high, unseen),
    rows: sample.length,
    changedInBulk: unchecked.filter(since).length,
    added: labels.filter((label, row) => label && inside(row) && firstRound(row) > round).length,
  };
}

function describeEstimate() {
  const left = wrongLeft();
  if (!left) {
    const advice = data.sample.length ? ": the spot check counts them" : "";
    return `How many labels are wrong is unknown${advice}.`;
  }
  const bulk = left.changedInBulk ? `, before ${count(left.changedInBulk)} changed in bulk` : "";
  const number = left.wrong >= 1 ? `about ${count(left.wrong)}` : `up to ${count(left.high)}`;
  const added = left.added ? ` That does not cover the ${count(left.added)} rows added since.` : "";
  return (
    `Wrong labels left: ${number} (90% interval: ${count(left.low)} to ` +
    `${count(left.high)}), by a spot check of ${count(left.rows)} rows${bulk}.${added}`
  );
}
