//! LZW over 4 KiB blocks instead of bytes.

use std::collections::HashMap;

use crate::layout::fingerprint::{Fingerprint, Key};

/// The longest run that one reference stands for.
const MAX_RUN: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Token {
    /// The next block is new.
    Data,
    /// The next `len` blocks repeat those from position `first`. The two ranges may overlap.
    Reference { first: usize, len: usize },
}

/// Remembers each run of blocks seen so far, with the position at which it began.
pub(super) struct Parser {
    pub key: Key,
    runs: HashMap<Fingerprint, u32>,
    position: usize,
}

impl Parser {
    pub fn new() -> Self {
        Self { key: Key::random(), runs: HashMap::new(), position: 0 }
    }

    fn extended(&self, run: Fingerprint, block: Fingerprint) -> Fingerprint {
        self.key.fingerprint([run, block].as_flattened())
    }

    pub fn forget(&mut self) {
        self.runs.clear();
        self.position = 0;
    }

    /// Parses the next blocks, given by their fingerprints. No run extends past the end of `blocks`.
    pub fn parse(&mut self, mut blocks: &[Fingerprint]) -> Vec<Token> {
        let mut tokens = Vec::new();
        while let Some(&block) = blocks.first() {
            let here = self.position as u32;
            let mut known = self.runs.get(&block).copied();
            self.runs.entry(block).or_insert(here);
            let (mut run, mut len) = (block, 1);
            while let Some(&next) = blocks.get(len).filter(|_| len < MAX_RUN) {
                run = self.extended(run, next);
                let first = *self.runs.entry(run).or_insert(here);
                if first == here {
                    break;
                }
                (known, len) = (Some(first), len + 1);
            }
            tokens.push(
                known.map_or(Token::Data, |first| Token::Reference { first: first as usize, len }),
            );
            blocks = &blocks[len..];
            self.position += len;
        }
        tokens
    }
}

/// Appends to `history` what `token` stands for. `data` supplies a new block.
pub(super) fn expand<T: Copy>(history: &mut Vec<T>, token: Token, data: impl FnOnce() -> T) {
    match token {
        Token::Data => history.push(data()),
        Token::Reference { first, len } => {
            (first..first + len).for_each(|position| history.push(history[position]))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const INPUT: &[u8] = b"ABABCABBBCABCCC";

    fn parse(letters: &[u8]) -> Vec<Token> {
        let mut parser = Parser::new();
        let blocks: Vec<_> =
            letters.iter().map(|&letter| parser.key.fingerprint(&[letter; 4096])).collect();
        parser.parse(&blocks)
    }

    fn tokens(text: &str) -> Vec<Token> {
        let token = |word: &str| match word.trim_matches(['(', ')']).split_once(',') {
            Some((first, len)) => {
                Token::Reference { first: first.parse().unwrap(), len: len.parse().unwrap() }
            }
            None => Token::Data,
        };
        text.split(' ').map(token).collect()
    }

    fn decode(tokens: &[Token], data: &[u8]) -> Vec<u8> {
        let (mut output, mut data) = (Vec::new(), data.iter());
        tokens.iter().for_each(|&token| expand(&mut output, token, || *data.next().unwrap()));
        output
    }

    #[test]
    fn the_worked_example_parses_and_decodes() {
        let expected = tokens("A B (0,2) C (0,2) (1,1) (1,1) (4,2) (8,2) (4,1) (4,1)");
        assert_eq!(parse(INPUT), expected);
        assert_eq!(decode(&expected, b"ABC"), INPUT);
    }

    #[test]
    fn the_published_list_decodes_to_the_same_input() {
        assert_eq!(
            decode(&tokens("A B (0,2) C (0,2) (1,1) (1,1) (4,2) (3,2) (4,1) (4,1)"), b"ABC"),
            INPUT
        );
    }

    #[test]
    fn runs_may_overlap_themselves_and_stop_at_eight_blocks() {
        let parsed = parse(&[b'A'; 200]);
        let len = |token: &Token| if let Token::Reference { len, .. } = token { *len } else { 1 };
        assert_eq!(parsed.iter().map(len).max(), Some(8));
        assert_eq!(decode(&parsed, b"A"), [b'A'; 200]);
    }
}
