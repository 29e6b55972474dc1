"""Plans, studies and replays, each as one HTML file that needs nothing else.

The tables are plain HTML, from `templates/`. The pictures are drawn by the console's own modules, which the file
carries. Import this only to make a report, so that a live agent never loads Jinja2.
"""
