CELL: int
MAX_MODULE: int
