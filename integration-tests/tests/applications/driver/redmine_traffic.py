"""What people do in Redmine."""

import datetime
from typing import ClassVar

from traffic import Traffic

CSRF = r'name="csrf-token" content="(.*?)"'
WIKI_PAGES = ["Wiki", "Install", "Design", "Releases", "Faq"]


class RedmineTraffic(Traffic):
    LOGGED_IN = 24
    READS: ClassVar = {
        "issue": 40,
        "issues": 20,
        "wiki": 12,
        "overview": 8,
        "my_page": 7,
        "activity": 5,
        "roadmap": 3,
        "spent_time": 3,
        "search": 2,
    }
    WRITES: ClassVar = {"add_note": 45, "add_issue": 20, "log_time": 20, "edit_wiki": 15}
    OPEN_TO_VISITORS = ()

    def __init__(self, *arguments):
        super().__init__(*arguments)
        # The newest issues are read most.
        self.issue_ids = [id for (id,) in self.rows("select id from issues order by id desc")]
        self.projects = [f"/projects/{name}" for (name,) in self.rows("select identifier from projects order by id")]
        self.activity_id = self.rows("select min(id) from enumerations where type = 'TimeEntryActivity'")[0][0]

    def public_paths(self):
        tabs = ["", "/issues", "/activity", "/roadmap", "/time_entries", *(f"/wiki/{page}" for page in WIKI_PAGES)]
        issues = [f"/issues/{id}" for id in reversed(self.issue_ids)]
        return issues + [project + tab for project in self.projects for tab in tabs]

    def issue(self, _):
        return f"/issues/{self.popular(self.issue_ids)}"

    def issues(self, person):
        return f"{self.overview(person)}/issues?page={self.weighted({1: 4, 2: 1})}"

    def wiki(self, person):
        return f"{self.overview(person)}/wiki/{self.popular(WIKI_PAGES)}"

    def overview(self, _):
        return self.popular(self.projects)

    def my_page(self, person):
        return "/my/page" if person.login else "/"

    def activity(self, person):
        return f"{self.overview(person)}/activity"

    def roadmap(self, person):
        return f"{self.overview(person)}/roadmap"

    def spent_time(self, person):
        return f"{self.overview(person)}/time_entries"

    def search(self, person):
        return f"{self.overview(person)}/search?q={self.popular(['login', 'export', 'invoice', 'calendar'])}"

    def log_in(self, person, here, there):
        page = self._submit(person, here, there, "/login", "/login", {"username": person.login, "password": "password"})
        assert "Logged in as" in page.text, "a login did not last"

    def add_note(self, person, here, there, mark):
        path = self.issue(person)
        return mark in self._submit(person, here, there, path, path, {"_method": "patch", "issue[notes]": mark}).text

    def add_issue(self, person, here, there, mark):
        path = f"{self.overview(person)}/issues"
        form = {"issue[subject]": mark, "issue[tracker_id]": 1, "issue[description]": "It fails."}
        page = self._submit(person, here, there, f"{path}/new", path, form)
        self.issue_ids.insert(0, self.rows("select max(id) from issues")[0][0])
        return mark in page.text

    def log_time(self, person, here, there, mark):
        path = f"{self.issue(person)}/time_entries"
        entry = {"hours": 1, "comments": mark, "activity_id": self.activity_id, "spent_on": datetime.date.today()}
        form = {f"time_entry[{name}]": value for name, value in entry.items()}
        return mark in self._submit(person, here, there, f"{path}/new", path, form).text

    def edit_wiki(self, person, here, there, mark):
        path = self.wiki(person)
        page = person.get(here, f"{path}/edit")
        text = page.find(r'name="content\[text\]".*?>\n(.*?)</textarea>')
        form = {"_method": "put", "content[text]": f"{text}\n\n{mark}", "authenticity_token": page.find(CSRF)}
        return mark in person.get(here, person.post(there, path, form)).text

    def change_rare_page(self):
        self.database.execute("update issues set subject = subject || '!' where id = %s", [self.issue_ids[-1]])

    def write_in_sql(self):
        """A build server that reports progress, and a script that sorts issues."""
        statement = self.weighted(
            {
                "update issues set done_ratio = (done_ratio + 10) %% 100 where id = %s": 70,
                "update issues set priority_id = priority_id %% 5 + 1 where id = %s": 30,
            }
        )
        self.database.execute(statement, [self.popular(self.issue_ids)])

    def _submit(self, person, here, there, form_path, path, form):
        token = person.get(here, form_path).find(CSRF)
        return person.get(here, person.post(there, path, form | {"authenticity_token": token}))
