"""The same command lines and files on both sides, against Debian's LIBLINEAR."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from problems import sample
from support import command, execute, refusal, require, save_libsvm, train

from hpcopt import load_model


def theirs(program, *arguments):
    require(shutil.which("liblinear-train"), "LIBLINEAR's tools")
    done = execute([f"liblinear-{program}", *map(str, arguments)])
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def save_sample(classes):
    x, y = sample(classes)
    return save_libsvm("data.svm", x, np.array([5, -1, 2])[y.astype(int)] if classes else y)


@pytest.mark.parametrize(
    ("classes", "flags"),
    [
        (2, "-s 0 -c 2 -B 2 -w-1 3"),
        (3, "-s 7 -w2 0.5 -w5 2"),
        (3, "-s 1 -B 1"),
        (2, "-s 3 -c 0.05"),
        (2, "-s 5 -c 0.3 -p 1"),
        (3, "-s 6 -B 0.5"),
        (0, "-s 11 -p 0.5 -B 1"),
        (0, "-s 12 -c 0.1"),
    ],
)
def test_the_same_flags_give_the_same_model_and_each_side_reads_both(classes, flags):
    data, flags = save_sample(classes), [*flags.split(), "-q", "-e", "0.00000001"]
    command("train", *flags, data, "ours")
    theirs("train", *flags, data, "theirs")
    ours, peer = load_model("ours"), load_model("theirs")
    order = np.argsort(peer.labels) if classes == 3 else slice(None)
    sign = -1 if classes == 2 and peer.labels != ours.labels else 1
    np.testing.assert_allclose(ours.coef_, sign * peer.coef_[order], atol=2e-3)
    np.testing.assert_allclose(ours.intercepts, sign * peer.intercepts[order], atol=2e-3)
    layout = ["-b", 1] * (ours.loss == "logistic")
    for model in "ours", "theirs":
        report = command("predict", *layout, data, model, "a.txt").stdout
        assert report.startswith(theirs("predict", *layout, data, model, "b.txt"))
        found, expected = (Path(name).read_text().split() for name in ("a.txt", "b.txt"))
        skipped = bool(layout)  # the word "labels"
        assert found[:skipped] == expected[:skipped]
        np.testing.assert_allclose(*(np.array(w[skipped:], float) for w in (found, expected)), 1e-5)


@pytest.mark.parametrize("classes", [2, 3])
def test_a_model_that_we_do_not_train_is_still_read(classes):
    theirs("train", "-s", 4, save_sample(classes), "model")
    theirs("predict", "data.svm", "model", "expected")
    assert command("predict", "data.svm", "model").stdout == Path("expected").read_text()


def test_softmax_keeps_its_predictions_in_their_format_and_says_what_it_loses():
    assert "no softmax" in command("train", "--intercept", save_sample(3), "model").stderr
    train("--intercept", "data.svm")
    theirs("predict", "data.svm", "model", "found")
    assert command("predict", "data.svm", "model.h5").stdout == Path("found").read_text()


def test_freeing_the_bias_gives_the_intercept():
    data = save_sample(2)
    assert train("-B", 1, "-R", data)["objective"] == train("--intercept", data)["objective"]


def test_leaving_one_out_gives_their_line_since_the_folds_cannot_differ():
    x, y = sample(2)
    flags = "-s", 0, "-e", 1e-6, "-v", 24, "-q", save_libsvm("data.svm", x[:24], y[:24])
    assert command("train", *flags).stdout.startswith(theirs("train", *flags))
    assert not list(Path().glob("*.h5"))


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("-s 4", "MCSVM_CS"),
        ("-s 13", "L2R_L1LOSS_SVR_DUAL"),
        ("-R", "-B 1"),
        ("-w7 2", "no class 7"),
        ("--l1-ratio 1 --solver ncg", "Use auto, newton or lbfgs"),
        ("--solver sgd", "--multiclass ovr"),
        ("-v 3 --metric auroc", "auroc is not defined"),
    ],
)
def test_what_cannot_work_is_refused_by_name(flags, cause):
    assert cause in refusal("train", *flags.split(), save_sample(3))
