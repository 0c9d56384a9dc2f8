"""A script that takes an xls or ods workbook on standard input, and writes its sheets as JSON.

It runs in a process of its own because, on a damaged file, calamine may loop, or allocate until the process aborts.
"""

import io
import json
import sys
from contextlib import suppress


def main(most_memory: int) -> None:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    if sys.platform != "win32":
        import resource

        with suppress(ValueError, OSError):  # a lower limit is set already, or the system has none
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            resource.setrlimit(resource.RLIMIT_AS, (most_memory, most_memory))
    workbook = CalamineWorkbook.from_filelike(io.BytesIO(sys.stdin.buffer.read()))
    sheets = []
    for sheet in workbook.sheets_metadata:
        if sheet.typ == SheetTypeEnum.WorkSheet:
            rows = workbook.get_sheet_by_name(sheet.name).to_python(skip_empty_area=False)
            sheets.append((sheet.name, sheet.visible == SheetVisibleEnum.Visible, [list(map(_plain, r)) for r in rows]))
    sys.stdout.write(json.dumps(sheets, default=str))


def _plain(value: object) -> object:
    """Return a whole number as an int, as openpyxl does for xlsx."""
    return int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 1e16 else value


if __name__ == "__main__":
    main(int(sys.argv[1]))
