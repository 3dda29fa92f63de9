"""Sizes past which a request is refused at once, instead of exhausting the machine."""

FORMULA_LENGTH = 10_000
FORMULA_NESTING = 30
COVARIATES = 8
TERMS = 500  # terms that the inside of start(...), or the global terms, may expand to
COLUMNS = 500  # columns of the start, and of the global terms
LOCAL_TERMS = 40
REPAIRS = 48  # not refused: the search stops there, and the fit says so
DF = 300  # of local(x, df=)
GROUPS = 200
CATEGORIES = 100  # of an ordinal or multinomial response
CELLS = 10_000
CORRELATED_CELLS = 1_024  # their prior covariance is a dense matrix
DRAWS = 100_000
DRAWN_VALUES = 200_000_000  # size times rows in sample()
# A saved fit may unpack to so many bytes, plus so many times its size, but never past UNPACKED.
UNPACKED_FREELY, UNPACKED_TIMES, UNPACKED = 16_000_000, 100, 4_000_000_000
DOCUMENT = 200_000_000  # bytes of JSON
MEMBERS = 50_000
STORED_ROWS = 500_000_000
SEED = 2**64 - 1
