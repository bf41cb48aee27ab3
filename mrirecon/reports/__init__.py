"""Tables, plots and the HTML page, from finished runs."""
