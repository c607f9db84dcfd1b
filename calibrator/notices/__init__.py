"""Every warning that a user can be given, worded in this one place, with a module for each topic."""

from calibrator.notices.notice import Notice, NoticeKind, Notices, OnNotice, issue

__all__ = ["Notice", "NoticeKind", "Notices", "OnNotice", "issue"]
