"""A distribution of sizes as studies publish it: in each row, a size and the share up to it."""

import re
from dataclasses import replace
from itertools import pairwise

from lrdstream.errors import InputError, located
from lrdstream.traces.encoding import decode
from lrdstream.traffic.sizes import LARGEST_TRANSFER, Sizes

LARGEST_FILE = 2**20


def read_sizes(named: Sizes) -> Sizes:
    with located(f"size = {named}: "):
        try:
            with open(str(named).removeprefix("file:"), "rb") as file:
                content = file.read(LARGEST_FILE + 1)
        except OSError as error:
            raise InputError(f"cannot be read ({error.strerror})") from None
        if len(content) > LARGEST_FILE:
            raise InputError("is over 1 MiB")
        rows: list[tuple[float, float]] = []
        for number, line in enumerate(decode(content).splitlines(), 1):
            line = line.partition("#")[0].replace('"', "").replace("%", "").strip()
            cells = (
                re.split(r"[\s,]+", line) if ";" not in line else line.replace(",", ".").strip(";").split(";")
            )
            try:
                numbers = [float(cell) for cell in cells if cell.strip()]
            except ValueError:
                numbers = []
            if len(numbers) in (2, 3):  # ns-2's form has a column between the two
                rows.append((numbers[0], numbers[-1]))
            elif rows and line.strip(",; "):
                raise InputError(f"line {number}: must hold a size in bytes, and the share up to it")
        rising = all(one[0] <= two[0] and one[1] <= two[1] for one, two in pairwise(rows))
        whole = next((each for each in (1, 100) if rows and abs(rows[-1][1] / each - 1) < 0.002), None)
        if not (rising and whole and min(rows[0]) >= 0 and 1 <= rows[-1][0] <= LARGEST_TRANSFER):
            raise InputError(
                "must be rows of a size in bytes and the share up to it, both rising, to 1 or 100"
            )
    return replace(named, table=tuple((round(size), share / rows[-1][1]) for size, share in rows))
