"""Every word and picture of a status: text, HTML, the terminal, the page's documents and the charts."""
