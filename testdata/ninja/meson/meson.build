# A generated header, one that is made in every build, a thin archive and a versioned shared library.
project('greeter', 'c', version: '1.2.0')
python = find_program('python3')

words = custom_target('words', input: ['words.py', 'words.txt'], output: 'words.h',
  command: [python, '@INPUT0@', '@INPUT1@', '@OUTPUT@'])
revision = vcs_tag(input: 'revision.h.in', output: 'revision.h', command: ['echo', 'r1'])

counting = static_library('counting', 'lib/count.c', pic: true)
greeting = shared_library('greeting', 'lib/greet.c', words, link_with: counting,
  version: meson.project_version(), install: true)
greeter = executable('greeter', 'tests/main.c', revision, link_with: greeting, install: true)
test('greets', greeter)
