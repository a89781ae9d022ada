CELL: int
MAX_MODULE: int
SIDES: int
LONGEST: int
