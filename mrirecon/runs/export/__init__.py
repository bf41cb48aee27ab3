"""Export of finished results to other programs' formats, a plane at a time and with no header text."""
