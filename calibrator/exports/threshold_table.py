"""The thresholds as a tab-separated table, for a base-caller in any language."""

from calibrator.thresholds.table import TABLE_LENGTHS, Thresholds


def threshold_table(thresholds: Thresholds) -> bytes:
    header = ["flow", "nucleotide", *(f"min_{length + 1}" for length in range(TABLE_LENGTHS))]
    lines = ["\t".join(header)]
    cuts = thresholds.by_flow(thresholds.cuts).tolist()
    for flow, base in enumerate(thresholds.flow_order):
        lines.append("\t".join([str(flow + 1), base, *map(repr, cuts[flow])]))
    return ("\n".join(lines) + "\n").encode()
