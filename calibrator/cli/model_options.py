"""The options that describe flows and random bases, which `theory` and `simulate` share."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

from calibrator.errors import InputError, UsageError

if TYPE_CHECKING:
    from calibrator.theory import Background


def numbers(text: str) -> list[float]:
    """A list such as ``0.2,1/3``."""
    try:
        parts = [part.partition("/") for part in text.replace(",", " ").replace(";", " ").split()]
        return [float(top) / (float(bottom) if slash else 1) for top, slash, bottom in parts]
    except (ValueError, ZeroDivisionError):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of numbers such as 0.2,1/3") from None


def add_model_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--flow-order",
        default="TACG",
        metavar="ORDER",
        help="letters, repeated as needed, or 'ion' for Ion Torrent's 32-flow order (default: TACG)",
    )
    group = parser.add_argument_group("model of the bases (default: independent and equally likely)")
    choice = group.add_mutually_exclusive_group()
    choice.add_argument(
        "--probabilities", type=numbers, metavar="A,C,G,T", help="independent bases; 1/3 is a valid number"
    )
    choice.add_argument(
        "--transitions",
        type=numbers,
        metavar="AA,AC,...,TT",
        help="a Markov chain: the probabilities of A, C, G and T after A, then after C, G and T",
    )
    choice.add_argument("--background", metavar="FASTA", help="the Markov chain that fits these sequences")


def chosen_background(args: argparse.Namespace) -> Background | None:
    from calibrator.theory import Background

    if args.probabilities is not None:
        return Background.iid(args.probabilities)
    if args.transitions is not None:
        if len(args.transitions) != 16:
            raise UsageError(f"--transitions needs 16 numbers, not {len(args.transitions)}")
        return Background.markov([args.transitions[row : row + 4] for row in range(0, 16, 4)])
    if args.background in (None, "iid"):
        return None
    from calibrator.io.sequences import read_sequences

    try:
        return Background.from_sequences(record[1] for record in read_sequences(args.background))
    except UsageError as error:
        raise InputError(args.background, str(error)) from None
