"""Writing finished results again in other programs' formats, a plane at a time and with no header text."""
