"""Query skeletons. `sqlsurvey.language.sql.skeleton` parses them and fills their $placeholders with trees."""
