"""The pages that connect an output folder's reports: the index, each experiment's history, and each metric's page."""

from liftsift.tasks.publish.site.experiment_status import StatusRow
from liftsift.tasks.publish.site.folder_contents import read_site
from liftsift.tasks.publish.site.links import report_link
from liftsift.tasks.publish.site.pages import update_index

__all__ = ["StatusRow", "read_site", "report_link", "update_index"]
