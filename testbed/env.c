// Prints the environment, for an image that has no other program.
#include <stdio.h>

extern char **environ;

int main(void) {
  for (char **variable = environ; *variable; variable++) puts(*variable);
}
