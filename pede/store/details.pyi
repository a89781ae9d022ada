from ..mpdef import Counts, Floats, Indices, Table

class Details:
    by_record: Table
    parameters: Floats
    by_measurement: Table
    starts: Counts
    def __init__(self, labels: Indices, records: int, locals: int, lengths: Counts | None) -> None: ...
