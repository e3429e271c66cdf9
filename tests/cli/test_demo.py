import re

import pytest

from torchl01.cli import main


def test_the_head_beats_cross_entropy_on_wrong_labels(capsys):
    main(["demo", "--epochs", "4"])
    printed = capsys.readouterr().out
    cross_entropy, head = map(float, re.findall(r"(\d+\.\d)%", printed))
    assert "30% of the labels" in printed
    assert head > 92
    assert head > cross_entropy + 3


def test_several_seeds_print_their_mean(capsys):
    main(["demo", "--epochs", "1", "--seeds", "2", "--noise", "0"])
    lines = re.findall(r"([\d.]+)%  \(mean of ([\d.]+), ([\d.]+)\)", capsys.readouterr().out)
    assert len(lines) == 2
    for mean, first, second in lines:
        assert float(mean) == pytest.approx((float(first) + float(second)) / 2, abs=0.11)


@pytest.mark.parametrize("args", [["--noise", "30"], ["--seeds", "0"]])
def test_an_option_out_of_range_is_named(args, capsys):
    with pytest.raises(SystemExit):
        main(["demo", *args])
    assert f"error: {args[0]}" in capsys.readouterr().err
