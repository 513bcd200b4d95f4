"""ReaderOptions trace files: decompression, format detection, and one reader for each format."""
