"""One table, as people and programs save it."""


def plane(t, x):
    return 1.25 + 2 * t - 3.5 * x


ROWS = [(t, x, plane(t, x)) for t in (0.0, 0.5, 1.0) for x in (0.0, 0.5, 2.0)]
BODY = "".join(f"{t},{x},{value}\n" for t, x, value in ROWS)
CLEAN = "t,x,temp\n" + BODY
UNITS = "Time [s],X (m),Température [°C]\n" + BODY
EUROPEAN = UNITS.replace(",", ";").replace(".", ",")

FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": UNITS.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "windows code page": UNITS.encode("cp1252"),
    "dos code page": UNITS.encode("cp850") + b"\x1a",
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "decimal commas": "sep=;\n" + EUROPEAN,
    "tabs and decimal commas": EUROPEAN.replace(";", "\t"),
    "quoted decimal commas": "".join('"' + line.replace(";", '","') + '"\n' for line in EUROPEAN.splitlines()),
    "spaces": UNITS.replace(",", "   "),
    "spaces in names": "  t    x    wall temperature\n" + BODY.replace(",", "    "),
    "padded": CLEAN.replace(",", " , "),
    "capitals": CLEAN.upper(),
    "numbered axis": "time_s,x1,temp\n" + BODY,
    "title": "Run 7, x and t varied\nTime, 12:00\nRate,100\n\n" + CLEAN,
    "comments": "# t, x: seconds, metres\n" + CLEAN.replace("\n1.0,0.0", "\n# heater on\n1.0,0.0"),
    "numpy": "# heat against time\n# t x temp\n" + "".join(f"{t:.18e} {x:.18e} {value:.18e}\n" for t, x, value in ROWS),
    "row of units": "t,x,temp\ns,m,K\n" + BODY,
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n,,\n"),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "row numbers and notes": ",t,x,temp,note\n" + "".join(f"{k},{row},ok\n" for k, row in enumerate(BODY.split())),
    "typeset minus": CLEAN.replace("-", "−"),
    "any order, with a repeat": "temp,x,t\n" + "".join(f"{v},{x},{t}\n" for t, x, v in [*ROWS[::-1], ROWS[0]]),
}
