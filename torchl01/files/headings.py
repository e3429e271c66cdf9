"""What people call the columns of their tables, and the arrays in their archives."""

import re
import unicodedata
from collections.abc import Iterable

LABELS = ("label", "labels")
OTHER_LABELS = ("class", "classname", "classid", "category", "target", "targets", "y")
TAGS = "tags"
FILES = (
    *("file", "filename", "filepath", "fname", "path", "files", "filenames", "paths"),
    *("image", "imagename", "imagepath", "imagefile", "img", "imgpath"),
)
IDENTIFIERS = ("id", "ids", "imageid", "imgid", "rowid", "sampleid", "uid", "name", "names")
POSITIONS = ("", "index", "idx", "row", "unnamed0", "indexlevel0")
ITEMS = ("item", "task")
"""What a table of answers may call its rows."""
PLAIN_TEXTS = ("text", "texts", "sentence")
TEXTS = (
    *(*PLAIN_TEXTS, "content", "question", "caption", "review", "title"),
    *("subject", "body", "headline", "abstract", "premise", "hypothesis"),
)
PLAIN_SPLITS = ("split", "partition")
SPLITS = (*PLAIN_SPLITS, "set", "subset")
VECTORS = ("embeddings", "embedding", "emb", "vectors", "vector")
FEATURES = ("x", "features", "feature", "feats", *VECTORS)

LABEL_CODES = tuple(
    kind + form
    for kind in ("label", "class", "category", "target")
    for form in ("id", "idx", "index", "code")
)
BOOKKEEPING = (
    *("annotationid", "annotator", "leadtime", "agreement", "createdat", "updatedat"),
    *("timestamp", "uuid", "fold", "kfold", "inputhash", "taskhash", "comments"),
    "annotatoranswers",
)
"""What labelling tools and scripts note about a row."""
IMAGE_SIZES = tuple(
    prefix + size
    for prefix in ("", "image", "img", "original", "file")
    for size in ("width", "height", "w", "h", "size", "channels", "aspectratio")
)
ANSWERS = "annotator_answers"
"""The column that holds a row's pairs of an annotator and a label, as JSON."""
REVIEW = (
    *("checked_as", "earlier_label", "review_round", "drawn_from", "draw_number"),
    *("accepted_label", "first_round"),
)
"""The columns in which a corrected table records a review."""
NO_FEATURES = (*FILES, *IDENTIFIERS, *POSITIONS)


def plain(heading: str) -> str:
    """Without case, spaces or punctuation: "File name" is "filename"."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", heading).casefold())


def has_label(cells: Iterable[object]) -> bool:
    """Whether one of a line's cells is the usual heading of labels."""
    return any(plain(str(cell)) in LABELS for cell in cells)


def is_text(heading: str) -> bool:
    """Whether it is a usual heading of texts, or one of a pair such as sentence1 or text_b."""
    return bool({plain(heading), re.sub(r"[12ab]$", "", plain(heading))} & set(TEXTS))


def names_an_id(heading: str) -> bool:
    """Whether its last word is "id", as in user_id or userId."""
    return bool(re.search(r"[\W_](?i:id)$|[a-z](Id|ID)$", heading))
