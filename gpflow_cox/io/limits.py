"""The most that a file may hold. Each limit lies well above what real files need."""

# The bytes of a compressed file or an archive, once it is unpacked.
MAX_UNPACKED_BYTES = 2**33

# The bytes of what has to be read whole: GeoJSON, WKT and pipes.
MAX_WHOLE_BYTES = 2**31
# How deeply JSON's brackets are nested. A collection of MultiPolygons needs 8.
MAX_JSON_DEPTH = 100

# The bytes of a workbook once it is unpacked. A million rows of 40 columns take about 1.6e9.
MAX_WORKBOOK_BYTES = 2**31
# How many times its own size a workbook unpacks to, unless it stays small. Tables give 5 to 30.
MAX_WORKBOOK_RATIO = 200
SMALL_WORKBOOK_BYTES = 2**24
# The rows of a sheet, which is Excel's own limit.
MAX_SHEET_ROWS = 2**20

# The types of event in a column. Published studies have up to 480; many more are identifiers.
MAX_TYPES = 10_000

# The pixels of a raster under the window. The whole earth at 30 seconds of arc has 9.3e8.
MAX_RASTER_PIXELS = 2**32
# The pixels along a raster's side. The equator at 10 m has 4e6.
MAX_RASTER_SIDE = 2**22
# The pixels in one tile or strip of a TIFF, which has to be unpacked whole.
MAX_BLOCK_PIXELS = 2**27

# The bytes of a line of delimited text, or of a row whose cells span lines. The WKT of a detailed
# boundary may take a few million.
MAX_LINE_BYTES = 2**24
# The columns of delimited text, which is Excel's own limit.
MAX_COLUMNS = 2**14
