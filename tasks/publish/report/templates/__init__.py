"""The Jinja templates, style sheets and script of the HTML pages.

`readout`, `portfolio` and `index` each hold one kind of page. There, `page.html` is the whole document, and `body.html`
is the part that can be embedded in a notebook. `metric_detail` holds what opens beneath a metric's row in a readout,
and `shared` what several pages use.
"""
