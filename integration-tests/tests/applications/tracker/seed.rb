# frozen_string_literal: true

# Makes Redmine's tables, and fills them through its models.
system({ "SCHEMA" => File::NULL }, "rake db:migrate", exception: true)
require File.expand_path("config/environment")

PROJECTS = 4
ISSUES = 160
USERS = 24
WORDS = %w[login export report search cache upload page filter error timeout invoice email calendar import menu].freeze

srand(1)

def sentence(words) = Array.new(words) { WORDS.sample }.join(" ").capitalize

def paragraphs(count) = Array.new(count) { "#{sentence(20)}. *#{sentence(2)}* #{sentence(12)}." }.join("\n\n")

def add_user(number)
  User.create!(firstname: "User", lastname: "Number #{number}", mail: "user#{number}@example.com",
               login: "user#{number}", password: "password")
end

def add_project(number, users)
  project = Project.create!(name: "Project #{number}", identifier: "project#{number}", description: paragraphs(1))
  users.each_with_index do |user, index|
    role = Role.find_by!(name: index % 8 == number ? "Manager" : "Developer")
    Member.create!(project: project, user: user, roles: [role])
  end
  3.times { |minor| project.versions.create!(name: "1.#{minor}", effective_date: (minor + 1).months.from_now) }
  %w[Backend Frontend Docs].each { |name| project.issue_categories.create!(name: name) }
  project.news.create!(title: sentence(4), description: paragraphs(2), author: users.sample)
  add_wiki(project.reload.wiki, users)
  project
end

def add_wiki(wiki, users)
  %w[Wiki Install Design Releases Faq].each do |title|
    text = "h1. #{title}\n\n#{paragraphs(4)}\n\nSee [[Install]], [[Design]] and ##{rand(1..ISSUES)}."
    content = WikiContent.new(text: text, author: users.sample)
    WikiPage.new(wiki: wiki, title: title).save_with_content(content) || raise("#{title} was not saved")
  end
end

def add_issue(project, users, field)
  issue = Issue.create!(project: project, tracker: project.trackers.sample, author: users.sample, subject: sentence(5),
                        description: paragraphs(2), assigned_to: users.sample, fixed_version: project.versions.sample,
                        category: project.issue_categories.sample, watcher_users: users.sample(rand(3)),
                        custom_field_values: { field.id => field.possible_values.sample })
  [0, 1, 1, 2, 3, 6].sample.times { add_note(Issue.find(issue.id), users.sample) }
  rand(3).times do
    TimeEntry.create!(issue: issue, user: users.sample, author: users.first, hours: rand(1..6),
                      spent_on: rand(30).days.ago, activity: TimeEntryActivity.first)
  end
end

def add_note(issue, user)
  issue.init_journal(user, paragraphs(1))
  issue.status = IssueStatus.all.sample if rand < 0.3
  issue.save!
end

Redmine::DefaultData::Loader.load("en")
ActiveJob::Base.queue_adapter = :test
User.current = User.find_by!(login: "admin")
field = IssueCustomField.create!(name: "Platform", field_format: "list", possible_values: %w[Linux macOS Windows],
                                 is_for_all: true, trackers: Tracker.all)
users = Array.new(USERS) { |number| add_user(number) }
projects = Array.new(PROJECTS) { |number| add_project(number, users) }
ISSUES.times { add_issue(projects.sample, users, field) }
# Spread the history over half a year, so that the page of recent activity has a usual length.
Issue.update_all("created_on = created_on - (#{ISSUES} - id) * interval '1 day'")
Journal.update_all("created_on = created_on - (#{ISSUES} - journalized_id) * interval '1 day'")
