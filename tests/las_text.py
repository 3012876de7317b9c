"""Small LAS files, written for the tests."""


def las(rows, depth="DEPT.M", curves=("DT.US/M",)):
    header = [
        "~Version",
        "VERS. 2.0 :",
        "WRAP. NO :",
        "~Well",
        "NULL. -999.25 :",
        "WELL. Sø 1 : name",
        "~Curve",
    ]
    data = [" ".join(map(str, row)) for row in rows]
    return "\n".join([*header, *(f"{curve} : curve" for curve in (depth, *curves)), "~ASCII", *data, ""])
