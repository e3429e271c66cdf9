"""The experiment of Shi and Zhu."""

from benchmarks.measure import table
from benchmarks.papers import data, models, published
from benchmarks.papers.protocol import Bench

SEEDS = 10
_GRIDS = {
    "L01MKLHead, tuned": models.mkl_head,
    "L01MKLHead, default C": models.untuned_mkl_head,
    "SVC, one kernel of default bandwidth, tuned": models.one_kernel_svc,
}


def quadrants(bench: Bench) -> None:
    splits = [data.quadrants(seed) for seed in range(min(SEEDS, bench.splits))]
    scores = bench.compare({"all": splits}, list(_GRIDS.values()))["all"]
    rows = [
        [name, f"{s.accuracy:.1f}", f"{s.support:.0f}", f"{s.kernels:.1f}", f"{s.seconds:.3f}"]
        for name, s in zip(_GRIDS, scores, strict=True)
    ]
    figures = published.MKL_ACCURACY, published.MKL_SUPPORT, published.MKL_KERNELS
    rows.append(["paper, one draw", *map(str, figures), "not given"])
    header = ["model", "accuracy in %", "support vectors", "kernels in use", "seconds"]
    table("Shi and Zhu, Table II", header, rows)
    print(f"\n{len(splits)} seeds; {scores[0].certified:.0%} of the tuned head's fits certified.")
