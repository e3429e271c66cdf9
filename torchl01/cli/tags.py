"""Fitting, scoring and auditing rows that have several tags."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchl01.audit.audit import Audit, likely_errors
from torchl01.cli.accuracy import FOLDS, warn_of_chance
from torchl01.cli.copies import Copies
from torchl01.cli.inputs import Features
from torchl01.cli.outputs import Output
from torchl01.cli.printing import MAX_LISTED, say
from torchl01.data.folds import assign_folds
from torchl01.files.rows import TAG_SEPARATOR, Rows, short_list
from torchl01.heads.multi_label import L01MultiLabelHead
from torchl01.noise.tag_scores import average_precision


def tag_matrix(rows: Rows, chosen: list[int], tags: Sequence[str]) -> Tensor:
    """Return the (chosen, tags) mask, and say which of the rows' tags are none of those."""
    places = {tag.casefold(): place for place, tag in enumerate(tags)}
    places |= {tag: place for place, tag in enumerate(tags)}
    found, unknown = [], set()
    for line, row in enumerate(chosen):
        for tag in filter(None, rows.labels[row].split(TAG_SEPARATOR)):
            if (place := places.get(tag, places.get(tag.casefold()))) is None:
                unknown.add(tag)
            else:
                found.append(line * len(tags) + place)
    if unknown:
        say(f"Tags that the model lacks are not scored: {short_list(sorted(unknown))}")
    mask = torch.zeros(len(chosen) * len(tags), dtype=torch.bool)
    return mask.index_fill_(0, torch.tensor(found, dtype=torch.long), True).view(len(chosen), -1)


def fit(
    head: L01MultiLabelHead, rows: Rows, features: Features, copies: Copies, device: torch.device
) -> None:
    """Fit the head on the training split, and print its scores on held-out rows."""
    tags, training = rows.classes("train"), rows.labelled("train")

    def fit_on(chosen: list[int]) -> None:
        head.to(device).fit(features.take(chosen, device), tag_matrix(rows, chosen, tags))

    if not rows.labelled("val", "test"):
        one_class = torch.zeros(len(training), dtype=torch.long)
        held = assign_folds(one_class, FOLDS, copies.groups(training)) == 0
        fit_on(torch.tensor(training)[~held].tolist())
        print_scores("Held-out", head, rows, torch.tensor(training)[held].tolist(), features, tags)
    fit_on(training)
    for split in filter(rows.labelled, ("val", "test")):
        chosen = rows.labelled(split)
        print_scores(f"Held-out ({split})", head, rows, chosen, features, tags)
        if 0 < len(unseen := copies.unseen(chosen)) < len(chosen):
            title = f"Held-out ({split}), without copies of training rows"
            print_scores(title, head, rows, unseen, features, tags)
    assert head.result is not None and head.last_fit is not None
    say(f"Status: {int(head.result.certified.sum()):,} of {len(tags):,} tags are certified")
    _print_suspects(head.last_fit.audit)


def print_scores(
    title: str,
    head: L01MultiLabelHead,
    rows: Rows,
    chosen: list[int],
    features: Features,
    tags: Sequence[str],
) -> None:
    """Print the means over the tags that some chosen row has, and then the commonest one by one."""
    given = tag_matrix(rows, chosen, tags).T
    if not given.any():
        say(f"{title}: unknown, since these rows have none of the model's tags")
        return
    x = features.take(chosen, head.bias.device)
    scores, predicted = head.checked_scores(x).T.cpu(), head.predict(x).T.cpu()
    counts = given.sum(1)
    f1 = 2 * (given & predicted).sum(1) / (counts + predicted.sum(1))
    precision = average_precision(scores, given)
    say(
        f"{title}: macro F1 {f1[counts > 0].mean():.3f} and mean average precision "
        f"{precision[counts > 0].mean():.3f}, on {len(chosen):,} rows' tags as given"
    )
    _warn_if_near_chance(scores[counts > 0], given[counts > 0], float(precision[counts > 0].mean()))
    say(f"  {'rows':>9}     F1  average precision  tag")
    for tag in counts.argsort(descending=True, stable=True)[:MAX_LISTED].tolist():
        if counts[tag]:
            say(f"  {int(counts[tag]):>9,}  {f1[tag]:.3f}  {precision[tag]:>17.3f}  {tags[tag]}")


def _warn_if_near_chance(scores: Tensor, given: Tensor, precision: float) -> None:
    """Warn if a mean average precision is barely above that for shuffled rows."""
    generator = torch.Generator().manual_seed(0)
    orders = (torch.randperm(given.shape[1], generator=generator) for _ in range(10))
    shuffled = torch.stack([average_precision(scores, given[:, each]).mean() for each in orders])
    deviation, chance = map(float, torch.std_mean(shuffled))
    if precision - chance < max(3 * deviation, chance * (1 - chance) / 2):
        warn_of_chance(chance)


def _print_suspects(audit: Audit) -> None:
    wrong = int((likely := likely_errors(audit)).given.sum())
    say(
        f"Suspects: {len(audit):,} tags, of which {len(likely) - wrong:,} are likely missing and "
        f"{wrong:,} likely wrong. There may be far more errors, which no model can see"
    )


def write_suspects(audit: Audit, rows: Rows, chosen: list[int], output: Output) -> None:
    """Write a line for each suspect tag of an audit of the chosen rows, the worst first.

    Any copies get a table of their own.
    """
    header, tags = ("index", "file", "tag", "fault", "error_probability"), rows.classes()
    named = [chosen[place] for place in audit.index.tolist()]
    lines = [
        [row, rows.names[row], tags[each["tag"]], "wrong" if each["given"] else "missing"]
        + [round(each["error_probability"], 4)]
        for row, each in zip(named, audit, strict=True)
    ]
    assert audit.copies is not None
    copies = Copies.of_audit(rows, chosen, audit.copies)
    copies.report()
    _print_suspects(audit)
    say(f"Wrote {len(lines):,} suspect tags to {output.write_table(header, lines, rows, named)}")
    copies.write(output.beside("copies"))
